//go:build linux

package replay

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// The cases are the rows of the tables in write.go and settle.go.
func TestAChangeThatMeetsAnothersDestroysNothing(t *testing.T) {
	for _, c := range []struct {
		name    string
		prepare func(*bench)
		want    string
		wantErr error
	}{
		{"an append is merged", func(b *bench) {
			b.add(returned, b.write(appended, "+mine"))
			b.put("f", "theirs")
		}, "f=theirs+mine", nil},
		{"a write under a lock is merged", func(b *bench) {
			c := b.write(patch, "TH")
			c.Locked = b.session.Info().Session
			b.add(waiting, c)
			b.put("f", "theirs")
		}, "f=THeirs", nil},
		{"a write goes ahead if only attributes have changed", func(b *bench) {
			b.add(returned, b.write(patch, "new"))
			b.must(os.Chmod(b.at("f"), 0o600))
		}, "f=new text", nil},
		{"a write wins, whole, if its program waits", func(b *bench) {
			b.add(waiting, b.write(patch, "new"))
			b.put("f", "their version")
		}, "f=new text, conflict=their version", nil},
		{"a write yields if its call has returned", func(b *bench) {
			b.add(returned, b.write(patch, "new"))
			b.put("f", "their version")
		}, "f=their version, conflict=new text", nil},
		{"a write does not bring back a removed file", func(b *bench) {
			b.add(waiting, b.write(patch, "new"))
			b.must(os.Remove(b.at("f")))
		}, "conflict=new text", nil},
		{"a write yields if its lock is lost", func(b *bench) {
			c := b.write(patch, "new")
			c.Locked = b.session.Info().Session + 1
			b.add(waiting, c)
		}, "f=old text, conflict=new text", nil},
		{"a patch yields if what it lay over is gone", func(b *bench) {
			b.add(waiting, b.write(patch, "new bytes"))
			b.put("f", "theirs")
			b.baseReplaced = true
		}, "f=theirs, conflict=new bytes", nil},
		{"a patch to a version that lost yields too", func(b *bench) {
			b.add(returned, b.write(whole, "my version"))
			b.put("f", "theirs")
			b.departing = func(f *changelog.Flight) {
				if e := f.Groups[0][0]; e.Behind && e.Contest == changelog.Changed {
					b.add(waiting, b.write(patch, "MY"))
				}
			}
		}, "f=theirs, conflict=MY version, conflict=my version", nil},

		{"a call that waits gets the refusal", func(b *bench) {
			b.create(waiting, b.log.Root, "f", "")
		}, "f=old text", linux.EEXIST},
		{"a new file finds its name taken", func(b *bench) {
			b.create(returned, b.log.Root, "g", "mine")
			b.put("g", "theirs")
		}, "f=old text, g=theirs, conflict=mine", nil},
		{"a new folder finds a folder", func(b *bench) {
			b.create(returned, b.create(returned, b.log.Root, "d", ""), "a", "mine")
			b.put("d/b", "theirs")
		}, "d/a=mine, d/b=theirs, f=old text", nil},
		{"a removal finds another version", func(b *bench) {
			b.remove("f")
			b.put("f", "theirs")
		}, "f=theirs", errAltered},
		{"a removal finds another file", func(b *bench) {
			b.remove("f")
			b.put("g", "theirs")
			b.must(os.Rename(b.at("g"), b.at("f")))
		}, "f=theirs", errAltered},
		{"a removal finds entries in its folder", func(b *bench) {
			b.must(os.Mkdir(b.at("d"), 0o755))
			b.remove("d")
			b.put("d/b", "theirs")
		}, "d/b=theirs, f=old text", errRefilled},
		{"a rename finds its file gone", func(b *bench) {
			b.put("g", "stays")
			b.renameToG(b.lookup("g"))
			b.must(os.Remove(b.at("f")))
		}, "g=stays", errNotThere},
		{"a rename finds a new file", func(b *bench) {
			b.renameToG(nil)
			b.put("g", "theirs")
		}, "g=old text, conflict=theirs", nil},
		{"a rename finds an altered file", func(b *bench) {
			b.put("g", "seen")
			b.renameToG(b.lookup("g"))
			b.put("g", "theirs")
		}, "g=old text, conflict=theirs", nil},
		{"a rename finds the file that it meant to replace", func(b *bench) {
			b.put("g", "seen")
			b.renameToG(b.lookup("g"))
		}, "g=old text", nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			b := newBench(t)
			c.prepare(b)
			b.send()
			b.want(c.want)
			b.wantUnsent(0)
			if err := errors.Join(b.errs...); !errors.Is(err, c.wantErr) {
				t.Errorf("the verdicts say %v, want %v", err, c.wantErr)
			}
		})
	}
}

func TestARefusedChangeIsParkedWithWhatRestsOnItAndTriedAgain(t *testing.T) {
	b := newBench(t)
	b.create(returned, b.create(returned, b.log.Root, "d", ""), "a", "inside")
	b.create(returned, b.log.Root, "g", "beside")
	b.put("d", "no folder")
	b.send()
	b.want("d=no folder, f=old text, g=beside")
	b.wantUnsent(2)

	b.must(os.Remove(b.at("d")))
	b.log.Retry()
	b.send()
	b.want("d/a=inside, f=old text, g=beside")
	b.wantUnsent(0)
}

// doubt leaves the log's changes in a flight that has departed, and that the server has not heard of.
func (b *bench) doubt() *changelog.Departure {
	f, _ := b.log.Take(changelog.TakeOptions{})
	seq, err := b.session.Reserve()
	b.must(err)
	b.log.Depart(f, changelog.Departure{Seq: seq, Slots: newBatch(f).slots}, 0)
	b.log.Doubt(f, session.ErrAway)
	return f.Departure
}

// An append shows if it is made twice. The new file would then be a conflict with itself.
func TestAFlightInDoubtIsMadeOnce(t *testing.T) {
	const once = "f=old text+more, g=new"
	for _, c := range []struct {
		name string
		lose func(*bench)
		want string
	}{
		{"the answer is lost", func(b *bench) { b.answersLost = 1 }, once},
		{"the inquiry's answer is lost too", func(b *bench) { b.answersLost = 2 }, once},
		{"the request is lost", func(b *bench) { b.doubt() }, once},
		{"it left under another identity", func(b *bench) { b.doubt().Client = record.ClientID{1} }, "f=old text, g=new, conflict=+more"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			b := newBench(t)
			b.add(returned, b.write(appended, "+more"))
			b.create(returned, b.log.Root, "g", "new")
			c.lose(b)
			b.send()
			b.want(c.want)
			b.wantUnsent(0)
		})
	}
}

func TestThePaceFollowsHowLongFullFlightsTake(t *testing.T) {
	const (
		fast = slowCommit / 10
		slow = 2 * slowCommit
	)
	var p pace
	for _, step := range []struct {
		what      string
		nameBytes int
		took      time.Duration
		want      int
	}{
		{"a fast flight that was not full", firstNameBytes - 1, fast, firstNameBytes},
		{"a slow flight with hardly any names", leastNameBytes, slow, firstNameBytes},
		{"a full flight that was neither fast nor slow", firstNameBytes, slowCommit / 2, firstNameBytes},
		{"a fast, full flight", firstNameBytes, fast, 64 << 10},
		{"a second", 64 << 10, fast, 128 << 10},
		{"a third", 128 << 10, fast, mostNameBytes},
		{"one at the upper bound", mostNameBytes, fast, mostNameBytes},
		{"a slow flight below the limit", 16 << 10, slow, 8 << 10},
		{"a slow flight from before that", mostNameBytes, slow, 4 << 10},
		{"one near the lower bound", leastNameBytes + 1, slow, leastNameBytes},
	} {
		p.note(step.nameBytes, step.took)
		if got := p.limit(); got != step.want {
			t.Fatalf("after %s the limit is %d, want %d", step.what, got, step.want)
		}
	}
}
