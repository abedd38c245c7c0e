package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

// onConflict makes a command that acts on one of the server's conflicts.
func (v *conflictsVerb) onConflict(act func(context.Context, *workspace, cli9p.Conflict) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		id := args[0]
		if strings.HasPrefix(id, unsentPrefix) {
			return fmt.Errorf("%s has lost no conflict: the mount shows it, and sends it when it can", id)
		}
		return v.g.inWorkspace(func(ctx context.Context, w *workspace, _ []string) error {
			all, err := w.Conflicts(ctx)
			if err != nil {
				return err
			}
			i := slices.IndexFunc(all, func(k cli9p.Conflict) bool { return k.ID == id })
			if i < 0 {
				return fmt.Errorf("there is no conflict %s; `lbfs conflicts` lists their IDs", id)
			}
			return act(ctx, w, all[i])
		})(cmd, nil)
	}
}

// maxDiff is the largest version that is compared by lines.
const maxDiff = 16 << 20

// A diffSide is what showing a difference needs of one version.
type diffSide struct {
	size int64
	sum  hash.Hash
	text []byte // the start, if size is above maxDiff
}

func (s *diffSide) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.size <= maxDiff {
		s.text = append(s.text, p...)
	}
	return s.sum.Write(p)
}

func (s *diffSide) isText() bool { return s.size <= maxDiff && bytes.IndexByte(s.text, 0) < 0 }

// diffConflict prints what restoring a conflict would change.
func diffConflict(ctx context.Context, w *workspace, k cli9p.Conflict) error {
	now := &diffSide{sum: sha256.New()}
	lost := &diffSide{sum: sha256.New()}
	shown := show.Namer(w.stdout)
	nowName := shown(k.Path)
	err := w.Read(ctx, k.Path, now)
	gone := errors.Is(err, fs.ErrNotExist)
	if gone {
		nowName = "/dev/null"
	} else if err != nil {
		return err
	}
	if err := w.ReadConflict(ctx, k.ID, lost); err != nil {
		return err
	}
	lostName := fmt.Sprintf("%s (conflict %s)", shown(k.Path), shown(k.ID))
	switch {
	case !gone && bytes.Equal(now.sum.Sum(nil), lost.sum.Sum(nil)):
		_, err = fmt.Fprintf(w.stdout, "%s and %s are the same\n", nowName, lostName)
	case !now.isText() || !lost.isText() || lost.size+now.size == 0:
		_, err = fmt.Fprintf(w.stdout, "%s, of %d bytes, and %s, of %d bytes, differ; to compare them otherwise, use `lbfs conflicts get`\n",
			nowName, now.size, lostName, lost.size)
	default:
		lines := string(diff.Diff(nowName, now.text, lostName, lost.text))
		if show.IsTerminal(w.stdout) {
			lines = tameLines(lines)
		}
		_, err = io.WriteString(w.stdout, lines)
	}
	return err
}

// tameLines escapes what a terminal would act on in another's text, but for tabs and line ends.
func tameLines(text string) string {
	var tame strings.Builder
	for _, r := range text {
		if r == '\t' || r == '\n' {
			tame.WriteRune(r)
		} else {
			tame.WriteString(escapeControl(r))
		}
	}
	return tame.String()
}

// restoreConflict makes a conflict the file's contents again, and drops it.
func restoreConflict(ctx context.Context, w *workspace, k cli9p.Conflict) error {
	kept, err := keepCurrent(ctx, w, k)
	if errors.Is(err, fs.ErrNotExist) {
		err = w.MkdirAll(ctx, path.Dir(k.Path), 0o777&^userUmask)
	}
	if err != nil {
		return err
	}
	lost, into := io.Pipe()
	defer lost.Close()
	go func() { into.CloseWithError(w.ReadConflict(ctx, k.ID, into)) }()
	if _, err := w.Write(ctx, k.Path, lost, 0o666&^userUmask); err != nil {
		// A save whose answer was lost may have been made, and then the copy is needed.
		if kept != "" && ctx.Err() == nil && !errors.Is(err, cli9p.ErrUnreachable) {
			_ = os.Remove(kept)
		}
		return err
	}
	shown := show.Namer(w.stdout)
	if kept == "" {
		fmt.Fprintf(w.stdout, "restored %s\n", shown(k.Path))
	} else {
		fmt.Fprintf(w.stdout, "restored %s; the version that it replaced is kept in %s\n", shown(k.Path), shown(kept))
	}
	return w.DropConflict(ctx, k.ID)
}

// keepCurrent copies the version that won to a new file on this machine, and returns its name.
func keepCurrent(ctx context.Context, w *workspace, k cli9p.Conflict) (string, error) {
	if stateHome() == "" {
		return "", usageErrorf("there is no home folder to keep the replaced version in; set $HOME")
	}
	dir := filepath.Join(stateHome(), "replaced")
	var f *os.File
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		f, err = os.CreateTemp(dir, fmt.Sprintf("*-%.100s", unsafeInName.ReplaceAllString(path.Base(k.Path), "-")))
	}
	if err != nil { // not wrapped, as it must not pass for the server's file being absent
		return "", fmt.Errorf("cannot keep the version that would be replaced: %s", err.Error())
	}
	if err := errors.Join(w.Read(ctx, k.Path, f), f.Sync(), f.Close()); err != nil {
		_ = os.Remove(f.Name())
		return "", err
	}
	return f.Name(), nil
}
