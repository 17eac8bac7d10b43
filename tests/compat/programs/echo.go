// As a program: "activated" echoes on the listener that it inherits; "dial ADDRESS" says hello.
// As a library, it does the same to order.
package main

import "C"

import (
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
)

func check(err error) {
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func echo(connection net.Conn, err error) {
	check(err)
	_, err = io.Copy(connection, connection)
	check(err)
	check(connection.Close())
}

//export Serve
func Serve(fd C.int) {
	listener, err := net.FileListener(os.NewFile(uintptr(fd), "listener"))
	check(err)
	echo(listener.Accept())
}

//export Echo
func Echo(fd C.int) {
	file := os.NewFile(uintptr(fd), "connection")
	echo(net.FileConn(file))
	check(file.Close())
}

//export Greet
func Greet(fd C.int) {
	syscall.Write(int(fd), []byte("a greeting from Go"))
}

//export Dial
func Dial(address *C.char) {
	connection, err := net.Dial("tcp", C.GoString(address))
	check(err)
	_, err = connection.Write([]byte("hello"))
	check(err)
}

func main() {
	if os.Args[1] == "activated" {
		Serve(3)
	} else {
		Dial(C.CString(os.Args[2]))
	}
}
