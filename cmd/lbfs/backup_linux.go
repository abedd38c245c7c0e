package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/meter"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/show"
)

func init() { register(newBackupCommand) }

func newBackupCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Back up to the machines of friends",
		Long: `The members of a group hold one another's backups, with no server. What they
hold is encrypted, and only new chunks are sent. A group is a file with a line
for each member; those with an address run "lbfs peer serve":

  KEY name=NAME [addr=tls!HOST!PORT]

Each KEY is what "lbfs keygen" prints on that machine. The private key and a
group file are all that it takes to restore, and without that key nothing can.`,
	}
	f := &groupFlags{globals: g}
	f.addFlags(cmd)
	addCommands(cmd, newSaveCommand(f), newListCommand(f), newRestoreCommand(f), newBackupMountCommand(f), newForgetCommand(f), newCheckCommand(f))
	return cmd
}

// addCommands makes cmd one that only gathers others. A wrong one is an error.
func addCommands(cmd *cobra.Command, commands ...*cobra.Command) {
	cmd.AddCommand(commands...)
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
}

// groupFlags are what the commands of backup and peer share.
type groupFlags struct {
	*globals
	group string
	cache string
	json  bool
}

func (f *groupFlags) addFlags(cmd *cobra.Command) {
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.group, "group", "", "the group `file` (default $LBFS_GROUP, then ~/.config/lbfs/group)")
	flags.StringVar(&f.cache, "cache", "", "the `folder` for what need not be fetched again (default ~/.cache/lbfs/backup)")
	flags.BoolVar(&f.json, "json", false, "print the result as JSON")
}

func (f *groupFlags) groupFile() string {
	return cmp.Or(f.group, os.Getenv("LBFS_GROUP"), configFile("group"))
}

func (f *groupFlags) cacheHome() string {
	if home := xdgDir("XDG_CACHE_HOME", ".cache"); f.cache == "" && home != "" {
		return filepath.Join(home, "backup")
	}
	return f.cache
}

// An ownerRun is a command's use of the backup.
type ownerRun struct {
	*backup.Owner
	cmd   *cobra.Command
	meter *meter.Meter
	began time.Time
}

// withOwner opens the backup for the length of use.
func (f *groupFlags) withOwner(cmd *cobra.Command, use func(*ownerRun) error) error {
	// Most of the heap is packs, which have no pointers and are cheap to collect.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	run := &ownerRun{cmd: cmd, meter: meter.New(cmd.ErrOrStderr()), began: time.Now()}
	defer run.meter.Stop()
	var err error
	run.Owner, err = backup.Open(backup.Options{
		KeyFile: f.keyFile, GroupFile: f.groupFile(), CacheHome: f.cacheHome(), Timeout: f.timeout, Warn: run.warn,
	})
	if err != nil {
		return err
	}
	defer run.Close()
	err = use(run)
	if _, chosen := errors.AsType[exitError](err); !chosen && errors.Is(err, backup.ErrUnreachable) {
		return withExit(exitUnreachable, err)
	}
	return err
}

func (r *ownerRun) warn(err error) {
	r.meter.Printf(r.cmd.ErrOrStderr(), "lbfs: %s\n", oneLine(err.Error()))
}

func (r *ownerRun) printf(format string, args ...any) {
	r.meter.Printf(r.cmd.OutOrStdout(), format, args...)
}

// showProgress starts the meter, and returns the function that feeds it.
func (r *ownerRun) showProgress(noun string) func(count, bytes int64) {
	var lastCount, lastBytes atomic.Int64
	r.meter.Start(func() string {
		return fmt.Sprintf("%s, %s; %s", show.Count(lastCount.Load(), noun), show.Size(lastBytes.Load()), r.cost())
	})
	return func(count, bytes int64) {
		lastCount.Store(count)
		lastBytes.Store(bytes)
	}
}

// cost words the traffic and the time so far.
func (r *ownerRun) cost() string {
	sent, received := r.Traffic()
	return fmt.Sprintf("%s up, %s down, %.1f s", show.Size(sent), show.Size(received), time.Since(r.began).Seconds())
}

// runCost is cost for --json.
type runCost struct {
	Sent     int64   `json:"sent_bytes"`
	Received int64   `json:"received_bytes"`
	Seconds  float64 `json:"seconds"`
}

func (r *ownerRun) costObject() runCost {
	sent, received := r.Traffic()
	return runCost{Sent: sent, Received: received, Seconds: time.Since(r.began).Round(time.Millisecond).Seconds()}
}
