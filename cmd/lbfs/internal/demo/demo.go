//go:build linux

// Package demo shows what lbfs saves, with a server and a client in one process.
package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/srv"
)

const addedLine = "This line was added by the demo.\n"

// Run saves versions of file, and writes a table of what each step cost.
func Run(ctx context.Context, file string, o cli9p.Options, out io.Writer) error {
	info, err := os.Stat(file)
	if err != nil {
		return err
	} else if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", file)
	}
	original, err := os.Open(file)
	if err != nil {
		return err
	}
	defer original.Close()
	scratch, err := os.MkdirTemp("", "lbfs-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	d := &demo{out: out, scratch: scratch}
	addr, stop, err := d.serve()
	if err != nil {
		return err
	}
	defer stop()
	if d.client, err = cli9p.Dial(ctx, addr, o); err != nil {
		return err
	}
	defer d.client.Close()
	fmt.Fprintf(out, "A copy of %s goes to a scratch server and back.\n\n", show.Namer(out)(file))
	return d.play(ctx, original, info.Size())
}

type demo struct {
	out     io.Writer
	scratch string
	client  *cli9p.Client
}

func (d *demo) at(name string) string { return filepath.Join(d.scratch, name) }

func (d *demo) serve() (addr string, stop func(), _ error) {
	if err := os.Mkdir(d.at("export"), 0o700); err != nil {
		return "", nil, err
	}
	export, err := fsys.Open(d.at("export"), fsys.Options{State: d.at("state")})
	if err != nil {
		return "", nil, err
	}
	addr = "unix!" + d.at("socket")
	l, err := srv.Listen(addr, srv.ListenOptions{})
	if err != nil {
		return "", nil, errors.Join(err, export.Close())
	}
	server := srv.New(export, srv.Options{})
	go func() { _ = server.Serve(l) }() // the client reports a server that has gone
	return addr, func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if server.Shutdown(ctx) == nil {
			_ = export.Close() // all of it is about to be removed
		}
	}, nil
}

func (d *demo) play(ctx context.Context, original io.ReaderAt, size int64) error {
	part := func(from, to int64) io.Reader { return io.NewSectionReader(original, from, to-from) }
	if err := errors.Join(
		d.write("first", part(0, size)),
		d.write("edited", part(0, size/2), strings.NewReader(addedLine), part(size/2, size)),
		d.write("swapped", part(size/2, size), part(0, size/2)),
	); err != nil {
		return err
	}
	put := func(name, remote string) func() (cli9p.Tally, error) {
		return func() (cli9p.Tally, error) { return d.client.Put(ctx, d.at(name), remote, cli9p.CopyOptions{}) }
	}
	get := func() (cli9p.Tally, error) { return d.client.Get(ctx, "file", d.at("first"), cli9p.CopyOptions{}) }
	const row = "%-46s %13s %13s  %s\n"
	fmt.Fprintf(d.out, row, "", "file bytes", "on the wire", "")
	for _, step := range []struct {
		what      string
		do        func() (cli9p.Tally, error)
		want, got string
	}{
		{"Save it for the first time", put("first", "file"), "first", "export/file"},
		{"Add a line in the middle, and save again", put("edited", "file"), "edited", "export/file"},
		{"Fetch that over the first version", get, "edited", "first"},
		{"Swap its halves, and save under a new name", put("swapped", "other"), "swapped", "export/other"},
	} {
		sent, received := d.client.Traffic()
		before := sent + received
		tally, err := step.do()
		if err == nil {
			err = d.compare(step.want, step.got)
		}
		if err != nil {
			return err
		}
		sent, received = d.client.Traffic()
		wire := sent + received - before
		fmt.Fprintf(d.out, row, step.what, humanize.Comma(tally.Bytes), humanize.Comma(wire), show.Saving(tally.Bytes, wire))
	}
	_, err := fmt.Fprintln(d.out, "\nThe wire is counted both ways. Each copy has the SHA-256 of its source.")
	return err
}

func (d *demo) write(name string, parts ...io.Reader) error {
	f, err := os.Create(d.at(name))
	if err != nil {
		return err
	}
	_, err = io.Copy(f, io.MultiReader(parts...))
	return errors.Join(err, f.Close())
}

func (d *demo) compare(want, got string) error {
	var sums [2][]byte
	for i, name := range []string{want, got} {
		f, err := os.Open(d.at(name))
		if err != nil {
			return err
		}
		h := sha256.New()
		_, err = io.Copy(h, f)
		if sums[i] = h.Sum(nil); errors.Join(err, f.Close()) != nil {
			return fmt.Errorf("read %s back: %w", name, err)
		}
	}
	if !bytes.Equal(sums[0], sums[1]) {
		return fmt.Errorf("the copy %q differs from %q", got, want)
	}
	return nil
}
