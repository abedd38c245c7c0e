package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/mounts"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

// A mountSummary is one mount in the list of them all.
type mountSummary struct {
	Mountpoint string        `json:"mountpoint"`
	Addr       string        `json:"addr"`
	Attention  []string      `json:"attention"`      // what is wrong; empty if all is well
	Note       string        `json:"note,omitempty"` // what could not be found out
	Status     *cache.Status `json:"status,omitempty"`
}

// listMounts prints all mounts, and fails if one of this user's needs attention.
func listMounts(ctx context.Context, w io.Writer, asJSON bool) error {
	all, err := mounts.List()
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(m mounts.Mount) bool { return m.Type != mounts.Type })
	summaries := make([]mountSummary, len(all))
	var wg sync.WaitGroup
	for i, m := range all {
		wg.Go(func() { summaries[i] = summarize(ctx, m) })
	}
	wg.Wait()
	summaries = append(summaries, leftCaches(summaries)...)

	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	shown := show.Namer(w)
	troubled := 0
	for _, s := range summaries {
		if len(s.Attention) > 0 {
			troubled++
		}
		if !asJSON {
			fmt.Fprintf(table, "%s\t%s\t%s\n", shown(cmp.Or(s.Mountpoint, "-")), shown(s.Addr), oneLine(s.state()))
		} else if err := show.JSON(w, s); err != nil {
			return err
		}
	}
	if len(summaries) == 0 && !asJSON {
		fmt.Fprintln(table, "there are no lbfs mounts")
	}
	if err := table.Flush(); err != nil || troubled == 0 {
		return err
	}
	return fmt.Errorf("attention is needed at %s", show.Count(int64(troubled), "mount"))
}

func (s mountSummary) state() string {
	parts := slices.Clone(s.Attention)
	if s.Status != nil && len(parts) == 0 {
		parts = append(parts, "ok")
	}
	if s.Status != nil && hasUnsent(*s.Status) {
		parts = append(parts, "unsent: "+unsentSummary(*s.Status))
	}
	if s.Note != "" {
		parts = append(parts, s.Note)
	}
	return strings.Join(parts, "; ")
}

func summarize(ctx context.Context, m mounts.Mount) mountSummary {
	summary := mountSummary{Mountpoint: m.Dir, Addr: m.Source, Attention: []string{}}
	attend := func(format string, args ...any) {
		summary.Attention = append(summary.Attention, fmt.Sprintf(format, args...))
	}
	if m.Owner != os.Getuid() {
		summary.Note = fmt.Sprintf("only user %d, who mounted it, can tell how it stands", m.Owner)
		return summary
	}
	s, err := askMount(m.Dir)
	if err != nil {
		attend("%v", err)
		return summary
	}
	summary.Status = &s
	if !s.Connected && s.Offline && !s.Halted {
		summary.Note = "working offline"
	} else if !s.Connected {
		attend("not connected: %s", cmp.Or(s.Problem, "still trying"))
	}
	if i := slices.IndexFunc(s.Unsent, func(u cache.Unsent) bool { return u.Error != "" }); i >= 0 {
		attend("the save of %s has failed: %s", s.Unsent[i].Path, s.Unsent[i].Error)
	}
	if len(s.Stranded) > 0 {
		attend("%s", strandedSummary(s))
	}
	// The mount counts only the conflicts that its own saves caused, and goes on counting those that were settled.
	conflicts := s.Conflicts
	if s.Connected && !s.Plain {
		kept, err := countConflicts(ctx, m.Dir, s.Dir)
		if err == nil {
			conflicts = kept
		} else {
			summary.Note = fmt.Sprintf("the server was not asked for conflicts, as %v; `lbfs conflicts %s` asks it", err, m.Dir)
		}
	}
	if conflicts > 0 {
		attend("%s; see `lbfs conflicts %s`", show.Count(conflicts, "conflict"), m.Dir)
	}
	return summary
}

const (
	// refusedName is a file in the cache folder, whose time is when the server last turned countConflicts away.
	refusedName = "refused"
	// refusedRest keeps a status that is run often from being taken for an attack on the login.
	refusedRest = time.Hour
)

var errNeedsLogin = errors.New("that needs a login")

// countConflicts asks the server of a mount. It does so in a process of its
// own, which can take on that mount's ssh command and has no way to prompt.
func countConflicts(ctx context.Context, mountpoint, cacheDir string) (int64, error) {
	refused := filepath.Join(cacheDir, refusedName)
	if info, err := os.Stat(refused); err == nil && time.Since(info.ModTime()) < refusedRest {
		return 0, errNeedsLogin
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/proc/self/exe", "conflicts", "list", "--json", "--", mountpoint)
	cmd.Env = append(os.Environ(), "DISPLAY=", "WAYLAND_DISPLAY=", "SSH_ASKPASS_REQUIRE=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // on which it ends its ssh
	cmd.WaitDelay = 3 * time.Second
	out, err := cmd.Output()
	if ctx.Err() != nil {
		return 0, errors.New("it was slow to answer")
	} else if cmd.ProcessState.ExitCode() == int(exitUnreachable) {
		_ = os.WriteFile(refused, nil, 0o600) // else it is asked again next time
		return 0, errNeedsLogin
	} else if err != nil {
		return 0, fmt.Errorf("asking failed (%w)", err)
	}
	var count int64
	for line := range bytes.Lines(out) {
		var k keptVersion
		if json.Unmarshal(line, &k) == nil && !strings.HasPrefix(k.ID, unsentPrefix) {
			count++
		}
	}
	return count, nil
}
