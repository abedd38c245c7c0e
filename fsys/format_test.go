//go:build linux

package fsys_test

// testdata/v1 is an export and its state folder of format 1, as a server left
// them that was killed in two commits. testdata/v2 is the like of format 2, cut
// in the second step of a batch. Every later release must open them, so their
// files are never to be made again.

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/linux"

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
	c.ok(list)
	if len(list.Reply) != 1 || list.Reply[0].Path != "contested" {
		t.Fatalf("the conflicts are %+v", list.Reply)
	}
	loser := &record.ReadConflict{ID: list.Reply[0].ID}
	c.ok(loser)
	if string(loser.Reply.Data) != "the loser\n" {
		t.Errorf("the conflict has %q", loser.Reply.Data)
	}
	c.finds(v1Removed)
	r.restart() // now of format 2
	r.client(1).ok(v1Append()...)
	r.holds("log", []byte("once\n"))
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

// adapt returns a file of format 2's log as if it had been written just now, about files with other IDs.
func adapt(file []byte, ids []record.ID) []byte {
	const head, frame, kindPlan, timeAt = 4096, 16, 2, 33
	le := binary.LittleEndian
	salt, adapted := file[:8], slices.Clone(file[:head])
	for rest := file[head:]; bytes.HasPrefix(rest, salt); {
		body := slices.Clone(rest[frame:][:le.Uint32(rest[8:])])
		rest = rest[frame+len(body):]
		le.PutUint64(body[timeAt:], uint64(time.Now().Unix()))
		if body[0] == kindPlan {
			order := map[string]int{}
			body = regexp.MustCompile(`\{"Ino":\d+,"Gen":\d+\}`).ReplaceAllFunc(body, func(old []byte) []byte {
				if _, seen := order[string(old)]; !seen {
					order[string(old)] = len(order)
				}
				id := ids[order[string(old)]]
				return fmt.Appendf(nil, `{"Ino":%d,"Gen":%d}`, id.Ino, id.Gen)
			})
			body = regexp.MustCompile(`"UID":\d+,"GID":\d+`).ReplaceAll(body, fmt.Appendf(nil, `"UID":%d,"GID":%d`, os.Geteuid(), os.Getegid()))
		}
		adapted = le.AppendUint32(append(adapted, salt...), uint32(len(body)))
		adapted = append(le.AppendUint32(adapted, crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli))), body...)
	}
	return adapted
}

func TestAStateFolderOfFormat2OpensWhole(t *testing.T) {
	t.Parallel()
	r := prepare(t, fsys.Options{})
	must(t, os.CopyFS(r.dir, os.DirFS("testdata/v2/export")))
	c := r.start().client(1)
	ids := []record.ID{c.stat("").ID, {Ino: 1 << 40}, c.stat("grown").ID, c.stat("document").ID}
	r.stop()
	r.options.State = t.TempDir()
	must(t, os.CopyFS(r.options.State, os.DirFS("testdata/v2/state")))
	for _, name := range []string{"even", "odd"} {
		name = filepath.Join(r.options.State, "once", name)
		file, err := os.ReadFile(name)
		must(t, err)
		must(t, os.WriteFile(name, adapt(file, ids), 0o600))
	}
	c = r.start().client(1)
	r.holds("document", v1Document)
	r.holds("grown", []byte("first\n"))
	inquiry := func(seq uint64) *record.Batch { return &record.Batch{Once: record.Once{Seq: seq}, Inquire: true} }
	answered, interrupted := inquiry(7), inquiry(9)
	c.ok(answered, interrupted)
	if got := answered.Reply; !slices.Equal(got.Outcomes, []record.Outcome{{Step: 1, Errno: linux.EEXIST}}) || got.Files[1].Attr.Size != 5 {
		t.Errorf("%+v", got)
	}
	if got := interrupted.Reply.Outcomes; !slices.Equal(got, []record.Outcome{{Step: 1, Errno: notTried}, {Step: 2, Errno: notTried}}) {
		t.Errorf("%+v", got)
	}
	c.fails(linux.ENOMSG, &record.Batch{Once: record.Once{Seq: 8}})
}
