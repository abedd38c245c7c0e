//go:build linux

package backup

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestEachPackCrossesOnceAndLandsOnExactlyDegreeHolders(t *testing.T) {
	metrics := rig.FreeAddr(t)
	s := newSite(t, 4)
	s.Holders[0].Flags = append(s.Holders[0].Flags, "--metrics", metrics)
	s.Start()
	line := s.BehindLine(rig.Shape{})
	big := rig.Random(1, 13*mib)
	s.write("big", big)

	first := s.Try("backup", "save", "--degree", "3", "data")
	if first.Code != 0 || !strings.Contains(first.Stderr, "lose your key") || !strings.Contains(first.Stderr, s.Key) {
		t.Fatalf("the first save: %+v", first)
	}
	if !atDegree(3, s.Holders) {
		t.Errorf("when the save returned, the copies were %v", copies(s.Holders))
	}
	if sent := line.Reset().Total(); sent > 14*mib {
		t.Errorf("13 MiB cost the owner %d bytes", sent)
	}
	if again := s.Try("backup", "save", "--degree", "3", "data"); again.Stderr != "" || line.Reset().Total() > 20e3 {
		t.Errorf("a save without changes said %q, or cost over 20 KB", again.Stderr)
	}
	s.write("big", slices.Insert(big, 5*mib, 'x'))
	s.save("--degree", "3")
	if line.Reset().Total() > 200e3 {
		t.Errorf("one more byte cost over 200 KB")
	}
	if got := s.restores("latest", s.data).Received; got > 14*mib {
		t.Errorf("the restore fetched %d bytes", got)
	}
	s.save("--degree", "4")
	s.Run("backup", "check")
	for _, h := range s.Holders {
		if regexp.MustCompile(`dropped=[1-9]`).MatchString(h.Log()) {
			t.Errorf("a pack was stored only to be dropped:\n%s", h.Log())
		}
	}

	reply, err := http.Get("http://" + metrics + "/metrics")
	s.check(err)
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	for _, want := range []string{"lbfs_peer_packs_dropped_total 0", fmt.Sprint("lbfs_peer_packs ", len(s.Holders[0].Packs()))} {
		if !slices.Contains(strings.Split(string(text), "\n"), want) {
			t.Errorf("want %q in the metrics:\n%s", want, text)
		}
	}
}

func TestStatusShowsSpaceByOwner(t *testing.T) {
	s := newSite(t, 2)
	other := s.Join("other", os.Getuid())
	s.Holders[0].Start()
	s.write("a", rig.Random(1, mib))
	s.fails(s.Rig, "backup save data", 1, "only 1 of 2")
	owners := s.held()
	other.Run("backup", "save", "--degree", "1", s.data)

	type holder struct {
		ByOwner map[string]int64 `json:"used_by_owner"`
	}
	got := decode[struct{ Holders []holder }](t, s.Run("peer", "status", "--json")).Holders[0].ByOwner
	if got["owner"] != owners || got["other"] != s.held()-owners {
		t.Errorf("of %d bytes, the owner has %d; the status says %v", s.held(), owners, got)
	}
	table := s.Run(s.Holders[0].Command("status")...)
	for _, row := range []string{`h0 +up `, `h1 +away `, `owner +\S+ MB +2 +2\n`, `other +\S+ MB +2 +0\n`} {
		if !regexp.MustCompile(row).MatchString(table) {
			t.Errorf("want a row like %q in:\n%s", row, table)
		}
	}
}

func TestShortSaveSaysSoAndIsMadeGood(t *testing.T) {
	s := newSite(t, 3)
	s.write("big", rig.Random(1, 5*mib))
	s.fails(s.Rig, "backup save data", 1, "0 of 2 copies")
	s.fails(s.Rig, "backup list", 3, "no holder answers")
	s.Holders[0].Start()
	s.Holders[1].Flags = append(s.Holders[1].Flags, "--quota", "1G", "--quota", "owner=1M")
	s.Holders[1].Start()
	s.fails(s.Rig, "backup save data", 1, "only 1 of 2 copies", "h1 has no room", "h2 is away")
	s.fails(s.Rig, "backup check", 1, "short of their degree")
	if status := s.Run("peer", "status", "--json"); strings.Contains(status, `"short":0`) || !strings.Contains(status, `"up":false`) {
		t.Errorf("the status is %s", status)
	}
	s.Holders[2].Start()
	s.awaitDegree(2)
	s.Run("backup", "check", "--read-data")
	if got := s.Holders[1].Bytes(); got > mib {
		t.Errorf("%d bytes are held under a quota of 1 MiB", got)
	}
}

func TestRestorePassesOverDeadSlowAndWrongHolders(t *testing.T) {
	s := started(t, 4, "--interval", "1h")
	s.save("--degree", "4")
	var links []*rig.Link
	for _, h := range s.Holders {
		links = append(links, rig.NewLink(t, h.Addr, rig.Shape{RTT: 10e6}))
		h.Via = links[len(links)-1].Addr
	}
	s.WriteFiles()
	s.restores("latest", s.data)
	if used := slices.DeleteFunc(slices.Clone(links), func(l *rig.Link) bool { return l.Counts().Down < mib/2 }); len(used) < 2 {
		t.Errorf("%d holders were used", len(used))
	}

	for _, file := range s.Holders[0].Packs() {
		s.rot(file, middle)
	}
	links[1].SetShape(rig.Shape{Down: 80e3}) // one pack would take seven minutes
	s.Holders[2].Signal(syscall.SIGSTOP)
	s.restores("latest", s.data, "--timeout", "3s")
}

func TestForgetReachesAHolderThatWasAway(t *testing.T) {
	s := started(t, 3, "--patience", "0")
	old := s.save("--degree", "1")
	s.check(os.Remove(s.data + "/big"))
	s.save("--degree", "1")
	away, others := s.byLoad()[0], s.byLoad()[1:]
	away.Kill()
	s.Run("backup", "forget", old.Snapshot)
	for _, h := range others {
		h.Kill()
	}

	before := away.Bytes()
	away.Start()
	someRounds()
	if away.Bytes() != before {
		t.Fatal("a holder that was alone deleted packs")
	}
	others[0].Start()
	others[1].Start()
	if list := s.NewMachine().Run("backup", "list"); strings.Contains(list, old.Snapshot[:8]) {
		t.Errorf("a forgotten snapshot is back:\n%s", list)
	}
	rig.Eventually(t, "the space to be freed", func() bool {
		s.Run("backup", "forget", "--unused") // the small file may have been in a pack that was away
		return s.held() < mib
	})
	s.restores("latest", s.data)
}

func TestAStaleHolderNeitherHidesNorRevivesASnapshot(t *testing.T) {
	s := started(t, 2, "--interval", "1h")
	old := s.save()
	stale := s.Holders[0]
	stale.Kill()
	newest := s.save("--degree", "1")
	s.Run("backup", "forget", old.Snapshot)
	// Its own group file keeps it from hearing the other.
	lines := strings.Split(string(rig.ReadFile(t, s.File)), "\n")
	rig.WriteFile(t, s.Dir+"/alone", lines[0]+"\n"+lines[1])
	stale.Flags = append(stale.Flags, "--group", s.Dir+"/alone")
	stale.Start()
	list := s.NewMachine().Run("backup", "list")
	if strings.Contains(list, old.Snapshot[:8]) || !strings.Contains(list, newest.Snapshot[:8]) {
		t.Errorf("want only %.8s in:\n%s", newest.Snapshot, list)
	}
}

func TestForgetRepacks(t *testing.T) {
	s := newSite(t, 3)
	s.Start()
	for i := range 8 {
		s.write(string(rune('a'+i)), rig.Random(uint64(i), mib))
	}
	s.save()
	for _, name := range "bcdfgh" {
		s.check(os.Remove(s.data + "/" + string(name)))
	}
	s.save()
	s.fails(s.Rig, "backup forget --keep-last 0", 2, "keep at least one")
	s.Run("backup", "forget", "--dry-run", "--keep-last", "1")
	if result := s.backup(s.NewMachine(), "forget", "--keep-last", "1"); result.Repacked == 0 {
		t.Errorf("nothing was repacked: %+v", result)
	}
	rig.Eventually(t, "the space to be freed", func() bool { return s.held() < 5*mib })
	s.awaitDegree(2)
	s.restores("latest", s.data)
}

func TestForgetBesideASaveTakesNothingFromIt(t *testing.T) {
	s := started(t, 2)
	old := s.save()
	elsewhere := s.NewMachine().With("LBFS_GROUP=" + s.File)
	line := s.BehindLine(rig.Shape{Up: 2e6})
	s.write("new", rig.Random(2, 2*mib))
	save := s.Rig.Start(s.Bin, "backup", "save", "data")
	save.Await("the upload", func() bool { return line.Counts().Up > 50e3 })
	line.Silence(true)
	elsewhere.Run("backup", "forget", old.Snapshot)
	someRounds()
	line.SetShape(rig.Shape{})
	line.Silence(false)
	if save.Wait() != 0 || line.Counts().Up > 3*mib {
		t.Fatalf("after %d bytes: %s", line.Counts().Up, save.Log())
	}
	elsewhere.Run("backup", "forget", "--unused")
	someRounds()
	s.restores("latest", s.data)
}

func TestReclaimHandsOverBeforeItDrops(t *testing.T) {
	s := started(t, 3)
	s.save()
	leaving := s.byLoad()[0]
	staying := s.byLoad()[1:]
	staying[0].Kill()
	if result := s.Try(leaving.Command("reclaim", "0")...); result.Code != 1 || leaving.Bytes() == 0 {
		t.Fatalf("with one other holder: %+v", result)
	}
	s.fails(s.Rig, "peer reclaim 0", 1, "no holder's")

	// Nobody asks again: the holder finishes after a crash, by itself.
	leaving.Kill()
	leaving.Start()
	staying[0].Start()
	rig.Eventually(t, "the holder to be empty", func() bool { return leaving.Bytes() == 0 })
	s.awaitDegree(2, staying...)
	s.Run(leaving.Command("reclaim", "1G")...)
	s.Run(staying[0].Command("reclaim", "5M")...)
	if got := staying[0].Bytes(); got > 5*mib || got == 0 {
		t.Errorf("a holder that offers 5 MiB has %d bytes", got)
	}
	s.awaitDegree(2)
	s.restores("latest", s.data)
}

func TestHoldersRepairWithoutTheOwner(t *testing.T) {
	s := started(t, 4, "--scrub", "500ms")
	s.save()
	someRounds()
	away, rest := s.byLoad()[0], s.byLoad()[1:]
	away.Kill()
	before := s.held()
	rest[0].Kill()
	rest[0].Start()
	someRounds()
	s.save()
	if s.held() > before+mib {
		t.Error("copies were replaced before the patience ran out")
	}
	for _, h := range rest {
		h.Stop()
		h.Flags = append(h.Flags, "--patience", "1s")
		h.Start()
	}
	// What only those two had is safe on the disk of the one that is still away.
	s.awaitDegree(2, rest...)
	away.Start()
	s.awaitDegree(2)

	for _, file := range s.byLoad()[0].Packs() {
		s.rot(file, middle)
	}
	s.awaitDegree(2)

	s.Holders = s.byLoad()[1:] // it runs on, but has left the file
	s.WriteFiles()
	s.awaitDegree(2)
	s.restores("latest", s.data)
}

func TestCheckFindsRotAndHasItMended(t *testing.T) {
	s := started(t, 2)
	s.save()
	for _, file := range s.Holders[0].Packs() {
		s.rot(file, middle)
	}
	if result := s.fails(s.Rig, "backup check --read-data", 1, "short"); !strings.Contains(result.Stdout, "1 of 2 copies, on h1; damaged on h0") {
		t.Errorf("check said:\n%s", result.Stdout)
	}
	s.awaitDegree(2)
}

func TestTheOnlyCopyRots(t *testing.T) {
	s := started(t, 1)
	s.save("--degree", "1")
	for _, file := range s.Holders[0].Packs() {
		if len(rig.ReadFile(t, file)) > 2*mib {
			s.rot(file, middle)
		}
	}
	s.fails(s.Rig, "backup restore latest out", 1, "out/data/big", "could not be restored")
	if names := s.Must("find", "out", "-type", "f"); names != "out/data/sub/secret-name\n" {
		t.Errorf("the restore left:\n%s", names)
	}
	s.save("--degree", "1")
	s.restores("latest", s.data)
}

func TestOthersGetNothing(t *testing.T) {
	s := started(t, 2)
	saved := s.save()
	if found := s.Exec(nil, "grep", "-r", "-e", "secret", "-e", s.data, s.Holders[0].Dir); found.Code != 1 {
		t.Errorf("a holder can read: %+v", found)
	}
	stranger := s.As(os.Getuid()).With("LBFS_GROUP=" + s.File)
	stranger.Run("keygen")
	s.fails(stranger, "backup list", 3, "does not admit this key")

	member := s.Join("member", os.Getuid()) // and nobody is restarted
	s.fails(member, "backup restore "+saved.Snapshot+" out", 1, "no snapshot")
	s.fails(member, "backup forget "+saved.Snapshot, 1, "no snapshot")
	member.Run("backup", "forget", "--unused")

	text := rig.ReadFile(t, s.File)
	rig.WriteFile(t, s.File, string(text)+"# fine\ned25519:short name=x\n")
	s.Holders[0].WaitLog("line 6")
	s.fails(member, "backup list", 1, "line 6", "damaged")
	s.restores("latest", s.data)
}

// TestLosingOneOfThreeMachines follows docs/backup.md, where the owner is a holder too.
func TestLosingOneOfThreeMachines(t *testing.T) {
	s := started(t, 3)
	desk := s.Holders[0]
	s.With("LBFS_KEY="+desk.Key).Run("backup", "save", "--degree", "2", s.data)
	desk.Kill()
	s.check(os.RemoveAll(desk.Dir))
	machine := s.As(os.Getuid())
	machine.Run("backup", "restore", "--group", s.File, "--key", desk.Key, "latest", "restored")
	rig.SameTree(t, s.data, machine.Home+"/restored"+s.data)

	text := string(rig.ReadFile(t, s.File))
	rig.WriteFile(t, s.File, strings.Replace(text, " addr=", " # addr=", 1))
	s.awaitDegree(2, s.Holders[1:]...)
}

func TestAHolderCannotTellFilesBySize(t *testing.T) {
	s := newSite(t, 1)
	s.Start()
	var grown []int64
	for _, size := range []int{1, 3000, 7000} {
		before := s.held()
		s.write("a", rig.Random(uint64(size), size))
		s.save("--degree", "1")
		grown = append(grown, s.held()-before)
	}
	if grown[0] == 0 || len(slices.Compact(grown)) != 1 {
		t.Errorf("files of three sizes took %v bytes", grown)
	}
}
