package cli9p

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ask makes a call that only an lbfs server can answer.
func (c *Client) ask(ctx context.Context, what string, r record.Record) error {
	var err error = &record.Error{Errno: linux.EOPNOTSUPP, Text: "a plain 9P server keeps no old versions"}
	if c.session.Extended() {
		err = c.session.Call(ctx, lbfsproto.Urgent, r)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", what, portable{err})
	}
	return nil
}

// Stats returns the server's figures by name. Names that end in _total only grow.
func (c *Client) Stats(ctx context.Context) (map[string]int64, error) {
	text, err := c.session.ReadFile(ctx, record.StatsFile)
	if err != nil {
		return nil, fmt.Errorf("read the server's figures: %w", portable{err})
	}
	stats := map[string]int64{}
	for line := range strings.Lines(string(text)) {
		name, number, _ := strings.Cut(strings.TrimSpace(line), " ")
		if stats[name], err = strconv.ParseInt(number, 10, 64); err != nil {
			return nil, fmt.Errorf("read the server's figures: %q is not a name and a number", line)
		}
	}
	return stats, nil
}

// A Conflict is a version of a file that lost to another client's save.
// The server keeps it until it is dropped.
type Conflict struct {
	ID   string
	Path string // of the file
	Size int64
	Time time.Time // when it lost
}

// Conflicts lists the conflicts in the attached tree, oldest first.
func (c *Client) Conflicts(ctx context.Context) (all []Conflict, _ error) {
	for after := ""; ; {
		r := &record.Conflicts{After: after}
		if err := c.ask(ctx, "list conflicts", r); err != nil {
			return nil, err
		} else if len(r.Reply) == 0 || r.Reply[len(r.Reply)-1].ID == after {
			return all, nil
		}
		for _, k := range r.Reply {
			all, after = append(all, Conflict{k.ID, "/" + k.Path, k.Size, k.Time.Time()}), k.ID
		}
	}
}

// ReadConflict copies a conflict's bytes to w.
func (c *Client) ReadConflict(ctx context.Context, id string, w io.Writer) error {
	for off := int64(0); ; off += record.MaxData {
		r := &record.ReadConflict{ID: id, Off: off}
		if err := c.ask(ctx, "read conflict "+id, r); err != nil {
			return err
		} else if sha256.Sum256(r.Reply.Data) != r.Reply.Sum {
			return errors.New("read conflict " + id + ": the bytes that arrived do not have the SHA-256 that the server gave")
		}
		if _, err := w.Write(r.Reply.Data); err != nil || len(r.Reply.Data) < record.MaxData {
			return err
		}
	}
}

// DropConflict discards a conflict for good.
func (c *Client) DropConflict(ctx context.Context, id string) error {
	return c.ask(ctx, "drop conflict "+id, &record.DropConflict{ID: id})
}

// EmptyTrash discards the replaced and removed versions from the attached
// tree, which the server keeps as a source of chunks.
func (c *Client) EmptyTrash(ctx context.Context) error {
	return c.ask(ctx, "empty the trash", &record.EmptyTrash{})
}
