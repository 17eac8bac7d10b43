// echo.js server|client ADDRESS PORT
// An HTTP server that returns each request's body, and a client that posts its standard input.
const http = require("http");
const [role, host, port] = process.argv.slice(2);

if (role === "server") {
  http.createServer((request, response) => request.pipe(response)).listen(port);
} else {
  const print = (response) => response.pipe(process.stdout);
  process.stdin.pipe(http.request({ host, port, method: "POST", agent: false }, print));
}
