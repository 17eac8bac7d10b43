import java.io.FileInputStream;
import java.io.FileDescriptor;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.nio.channels.SelectionKey;
import java.nio.channels.Selector;
import java.nio.channels.SocketChannel;

/**
 * Echo server|client ADDRESS PORT
 *
 * <p>The server uses blocking streams. The client uses a selector and transferTo, sends its
 * standard input and prints what comes back. Java's sockets are IPv6, with IPv4 addresses mapped.
 */
public class Echo {
    public static void main(String[] arguments) throws Exception {
        int port = Integer.parseInt(arguments[2]);
        if (arguments[0].equals("server")) {
            serve(port);
        } else {
            ask(new InetSocketAddress(arguments[1], port));
        }
    }

    static void serve(int port) throws Exception {
        try (ServerSocket listener = new ServerSocket(port); Socket socket = listener.accept()) {
            socket.getOutputStream().write(socket.getInputStream().readAllBytes());
        }
    }

    static void ask(InetSocketAddress server) throws Exception {
        FileChannel input = new FileInputStream(FileDescriptor.in).getChannel();
        SocketChannel channel = SocketChannel.open();
        Selector selector = Selector.open();
        SelectionKey key = channel.configureBlocking(false).register(selector, 0);

        channel.connect(server);
        while (!channel.finishConnect()) {
            await(key, SelectionKey.OP_CONNECT);
        }
        for (long sent = 0; sent < input.size(); await(key, SelectionKey.OP_WRITE)) {
            sent += input.transferTo(sent, input.size() - sent, channel);
        }
        channel.shutdownOutput();

        ByteBuffer buffer = ByteBuffer.allocate(65536);
        for (; channel.read(buffer.clear()) >= 0; await(key, SelectionKey.OP_READ)) {
            System.out.write(buffer.array(), 0, buffer.position());
        }
        System.out.flush();
    }

    static void await(SelectionKey key, int operation) throws Exception {
        key.interestOps(operation).selector().select(ready -> { });
    }
}
