// cluster.js PORT
// Two workers, to which the primary passes each connection or the listener. They echo.
const cluster = require("cluster");
const net = require("net");

if (cluster.isPrimary) {
  let listening = 0;
  cluster.on("listening", () => ++listening === 2 && console.log("ready"));
  cluster.fork();
  cluster.fork();
} else {
  net.createServer((socket) => socket.pipe(socket)).listen(Number(process.argv[2]));
}
