package srv_test

import (
	"fmt"
	"io"
	"log"
	"net"

	"github.com/hugelgupf/p9/fsimpl/staticfs"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/srv"
)

// Any p9.Attacher can be served, here one from the p9 library, and any
// 9P2000.L client can read it. For a listener, call Serve instead of ServeConn.
func Example() {
	tree, err := staticfs.New(staticfs.WithFile("motd", "Hello over 9P.\n"))
	if err != nil {
		log.Fatal(err)
	}
	near, far := net.Pipe()
	go srv.New(tree, srv.Options{}).ServeConn(far)

	client, err := p9.NewClient(near)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	motd, err := client.Attach("motd")
	if err != nil {
		log.Fatal(err)
	}
	if _, _, err := motd.Open(p9.ReadOnly); err != nil {
		log.Fatal(err)
	}
	text, err := io.ReadAll(io.NewSectionReader(motd, 0, 1<<20))
	fmt.Print(string(text), err)
	// Output:
	// Hello over 9P.
	// <nil>
}
