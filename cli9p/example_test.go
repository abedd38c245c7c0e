//go:build linux

package cli9p_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"

	"github.com/lbfs9p/lbfs/cli9p"
)

func Example() {
	addr, stop := scratchServer() // any address will do, such as "me@host:/dir"
	defer stop()

	ctx := context.Background()
	client, err := cli9p.Dial(ctx, addr, cli9p.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	if err := client.MkdirAll(ctx, "notes/2001", 0o755); err != nil {
		log.Fatal(err)
	}
	if err := client.WriteFile(ctx, "notes/2001/lbfs.txt", []byte("Send only what changed.\n"), 0o644); err != nil {
		log.Fatal(err)
	}
	entries, err := client.ReadDir(ctx, "notes/2001")
	if err != nil {
		log.Fatal(err)
	}
	for _, e := range entries {
		fmt.Println(e.Mode, e.Size, e.Name)
	}
	if _, err := client.ReadFile(ctx, "notes/absent"); errors.Is(err, fs.ErrNotExist) {
		fmt.Println(err)
	}
	// Output:
	// -rw-r--r-- 24 lbfs.txt
	// read /notes/absent: no such file or directory
}
