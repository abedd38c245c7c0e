// Package plain carries out records with plain 9P2000.L, for servers without the extension.
package plain

import (
	"context"
	"errors"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Remote is one attach to a plain server.
type Remote struct{}

// Attach attaches to aname.
func Attach(context.Context, *conn.Conn, string) (*Remote, error) { return nil, errors.ErrUnsupported }

// Do carries out a call.
func (*Remote) Do(context.Context, ...record.Record) error { return errors.ErrUnsupported }

// Close frees what is held on this side.
func (*Remote) Close() {}
