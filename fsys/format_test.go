//go:build linux

package fsys_test

// testdata/v1 is an export and its state folder of format 1, as a server left
// them that was killed in two commits. Every later release must open them, so
// their files are never to be made again.

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

var (
	v1Document = bytes.Repeat([]byte("the old version\n"), 900)
	v1Removed  = bytes.Repeat([]byte("a removed file\n"), 100)
	v1Grants   = []srv.Grant{{}, {ID: "ed25519:key", Name: "laptop", Subtree: "sub"}}
)

// v1Append is the last change of each client, whose answer was lost.
func v1Append() []record.Record {
	return upload(&record.CommitTmp{Once: record.Once{Seq: 7, Floor: 7}, File: at("log"), Policy: record.Append}, 0, []byte("once\n"))
}

// v1 returns a rig that has yet to start on a copy of the fixture.
func v1(t *testing.T) *rig {
	t.Parallel()
	r := prepare(t, fsys.Options{})
	must(t, os.CopyFS(r.dir, os.DirFS("testdata/v1/export")))
	// A copy's files have other IDs, which a server with no state is asked for.
	c := r.start().client(1)
	ids := map[string]record.ID{"": c.stat("").ID, "document": c.stat("document").ID, "grown": c.stat("grown").ID}
	r.stop()
	r.options.State = t.TempDir()
	must(t, os.CopyFS(r.options.State, os.DirFS("testdata/v1/state")))
	for _, name := range []string{"document", "grown"} {
		rewriteHeader(t, filepath.Join(r.options.State, "journal", name), func(header []byte) []byte {
			for field, id := range map[string]record.ID{"Export": ids[""], "ID": ids[name]} {
				header = regexp.MustCompile(`"`+field+`":\{.*?\}`).ReplaceAll(header, fmt.Appendf(nil, `%q:{"Ino":%d,"Gen":%d}`, field, id.Ino, id.Gen))
			}
			return regexp.MustCompile(`"UID":\d+,"GID":\d+`).ReplaceAll(header, fmt.Appendf(nil, `"UID":%d,"GID":%d`, os.Geteuid(), os.Getegid()))
		})
	}
	return r
}

func rewriteHeader(t *testing.T, entry string, edit func([]byte) []byte) {
	b, err := os.ReadFile(entry)
	must(t, err)
	end := len(b) - 16
	start := end - int(binary.LittleEndian.Uint64(b[end:]))
	if xxhash.Sum64(b[start:end]) != binary.LittleEndian.Uint64(b[end+8:]) {
		t.Fatal(entry, "fails its checksum")
	}
	header := edit(slices.Clone(b[start:end]))
	b = binary.LittleEndian.AppendUint64(append(b[:start], header...), uint64(len(header)))
	must(t, os.WriteFile(entry, binary.LittleEndian.AppendUint64(b, xxhash.Sum64(header)), 0o600))
}

func TestAStateFolderOfFormat1OpensWhole(t *testing.T) {
	r := v1(t).start()
	r.holds("document", v1Document)
	r.holds("grown", []byte("first\n"))
	for _, g := range v1Grants {
		g.Name = strings.ToUpper(g.Name) // which is only for logs
		r.connect(g, &record.Hello{Client: record.ClientID{1}}).ok(v1Append()...)
		r.holds(filepath.Join(g.Subtree, "log"), []byte("once\n"))
	}
	c, list := r.client(2), &record.Conflicts{}
	if c.ok(list); len(list.Reply) != 1 || list.Reply[0].Path != "contested" {
		t.Fatalf("the conflicts are %+v", list.Reply)
	}
	loser := &record.ReadConflict{ID: list.Reply[0].ID}
	if c.ok(loser); string(loser.Reply.Data) != "the loser\n" {
		t.Errorf("the conflict has %q", loser.Reply.Data)
	}
	c.finds(v1Removed)
}

func TestAnInterruptedCommitWaitsForItsOwnExport(t *testing.T) {
	r := v1(t)
	own := r.dir
	r.dir = t.TempDir() // as a mount point with nothing on it
	r.start().stop()
	r.dir = own
	r.start().holds("document", v1Document)
}

func TestAnInterruptedCommitIsUndoneUnderAnotherRootToo(t *testing.T) {
	r := v1(t)
	own := r.dir
	r.dir = t.TempDir()
	must(t, os.Rename(own, r.path("below")))
	r.start().holds("below/document", v1Document)
}

func TestAJournalEntryThatCannotBeReadIsNotThrownAway(t *testing.T) {
	r := v1(t)
	entry := filepath.Join(r.options.State, "journal", "document")
	rewriteHeader(t, entry, func([]byte) []byte { return []byte(`{"OldSize":"large"}`) })
	_, err := fsys.Open(r.dir, r.options)
	if _, gone := os.Stat(entry); err == nil || !strings.Contains(err.Error(), entry) || gone != nil {
		t.Errorf("opening gave %v, and the entry %v", err, gone)
	}
}
