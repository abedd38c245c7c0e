package transfer

import (
	"context"
	"errors"
	"io"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An Upload is one CommitTmp, with its bytes: a Bundle of one file.
type Upload struct {
	Session *session.Session
	// Commit is complete but for its Sum, and its Tmp if that is zero. Run fills in its Reply.
	Commit *record.CommitTmp
	Data   io.ReaderAt     // has the commit's extents
	From   *Fetch          // if not nil, a version of the server's that has them too, at the same offsets
	Then   []record.Record // go in the commit's call, after it

	Like []*Version // as in Content
	Have Holdings   // or nil

	// As in Bundle.
	Key        string
	Background bool
	Progress   func(n int64)
}

// Run uploads and commits.
func (u *Upload) Run(ctx context.Context) error {
	if u.Commit.Tmp == 0 {
		n, err := u.Session.Reserve()
		if err != nil {
			return err
		}
		u.Session.Settle(n)
		u.Commit.Tmp = record.Tmp(n)
	}
	if u.From != nil && u.From.CanCopy() {
		return u.copyOnServer(ctx)
	}
	b := &Bundle{
		Session: u.Session, Tmp: u.Commit.Tmp, Have: u.Have, Key: u.Key, Background: u.Background, Progress: u.Progress,
		Files: []*Content{{Extents: u.Commit.Extents, Size: u.Commit.Size, Data: u.Data, Like: u.Like, Beside: u.Commit.File.Path}},
		Commit: func(sums []record.Sum) []record.Record {
			u.Commit.Sum = sums[0]
			return append([]record.Record{u.Commit}, u.Then...)
		},
	}
	err := b.Run(ctx)
	u.Progress = b.Progress
	return err
}

func (u *Upload) copyOnServer(ctx context.Context) (err error) {
	u.Key = "" // nothing is lost if it has to begin again
	if u.Commit.Sum, err = u.From.CopyTo(ctx, u.Commit.Tmp, u.Commit.Extents, 0); err != nil {
		return err
	}
	if u.Progress != nil {
		u.Progress(record.Total(u.Commit.Extents))
	}
	return u.commit(ctx)
}

func (u *Upload) commit(ctx context.Context) error {
	return u.Session.Call(ctx, lbfsproto.Urgent, append([]record.Record{u.mkTmp(), u.Commit}, u.Then...)...)
}

// Recommit sends the commit again, after it was refused and has been amended.
func (u *Upload) Recommit(ctx context.Context) error {
	err := u.commit(ctx)
	if errors.Is(err, linux.EBADMSG) {
		return u.Run(ctx)
	}
	return err
}

// Discard frees the server's space after a commit that will not be tried again.
func (u *Upload) Discard(ctx context.Context) {
	_ = u.Session.Call(ctx, lbfsproto.Urgent, u.mkTmp(), &record.DropTmp{Tmp: u.Commit.Tmp}) // else it expires
}

func (u *Upload) mkTmp() record.Record { return &record.MkTmp{Tmp: u.Commit.Tmp, Key: u.Key} }
