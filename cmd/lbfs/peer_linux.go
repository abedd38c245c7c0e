package main

import (
	"errors"
	"fmt"
	"maps"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/backup"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/units"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

func init() { register(newPeerCommand) }

func newPeerCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peer",
		Short: "Hold the backups of friends",
		Long: `A holder keeps packs for the members of its group, which it cannot read, and
works with the other holders to keep each at its number of copies.
"lbfs help backup" describes the group file.`,
	}
	f := &groupFlags{globals: g}
	f.addFlags(cmd)
	addCommands(cmd, newPeerServeCommand(f), newPeerStatusCommand(f), newReclaimCommand(f))
	return cmd
}

func newPeerServeCommand(f *groupFlags) *cobra.Command {
	o := backup.HolderOptions{
		Quotas: map[string]int64{}, Interval: 30 * time.Second, Patience: 24 * time.Hour, Grace: time.Minute, Scrub: 7 * 24 * time.Hour,
	}
	var metrics metricsFlag
	cmd := &cobra.Command{
		Use:   "serve [flags] --space SIZE DIR",
		Short: "Offer space in a folder to the group",
		Long: `Serve keeps the members' packs in DIR, which must be new, empty, or a holder's. It
listens at this key's address in the group file, and follows changes to that
file. While the file is malformed, the group stays as it was.

It replaces the copies of a holder that has been away for --patience, or has
left the file, and drops the surplus when that one is back. It deletes a pack
only on its owner's signed word, or when enough others have proved their copies.`,
		Example: `  lbfs peer serve --space 200G /srv/friends
  lbfs peer serve --space 1T --quota 100G --quota laptop=400G --listen 'tls!*!5641' /srv/friends`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !cmd.Flags().Changed("space") {
				return usageErrorf("say how much to offer, as in --space 200G")
			}
			if min(o.Interval, o.Scrub) <= 0 {
				return usageErrorf("--interval and --scrub must be above zero")
			}
			if err := checkTLSAddr("--listen", o.Listen); err != nil {
				return err
			}
			o.Dir = args[0]
			o.KeyFile = f.keyFile
			o.GroupFile = f.groupFile()
			o.Timeout = max(f.timeout, time.Second)
			o.Log = f.log
			return servePeer(cmd, o, metrics)
		},
	}
	metrics.addFlags(cmd)
	flags := cmd.Flags()
	flags.Var((*units.Size)(&o.Space), "space", "how much all packs together may take")
	flags.Var(quotaFlag(o.Quotas), "quota", "how much each owner may take, or the named one; may be repeated")
	flags.StringVar(&o.Listen, "listen", "", "listen at this tls `address`, and not at the one in the group file")
	flags.Var((*units.Duration)(&o.Patience), "patience", "how long another holder may be away before its copies are replaced")
	flags.Var((*units.Duration)(&o.Grace), "grace", "how long to keep a pack after its owner has deleted it")
	flags.Var((*units.Duration)(&o.Scrub), "scrub", "how often to read and check each pack")
	flags.Var((*units.Duration)(&o.Interval), "interval", "how often to compare notes with the other holders")
	return cmd
}

// checkTLSAddr accepts an empty address too.
func checkTLSAddr(flag, addr string) error {
	if a, err := lbfsproto.ParseAddr(addr); addr != "" && (err != nil || a.Net != lbfsproto.NetTLS) {
		return usageErrorf("%s %q: members are known by their keys, so give an address like tls!HOST!5641", flag, addr)
	}
	return nil
}

func servePeer(cmd *cobra.Command, o backup.HolderOptions, metrics metricsFlag) error {
	signal.Ignore(syscall.SIGPIPE) // the holder outlives whatever was reading its log
	holder, err := backup.OpenHolder(o)
	if errors.Is(err, backup.ErrBusy) {
		return withExit(exitBusy, err)
	} else if err != nil {
		return err
	}
	stopMetrics, err := metrics.start(o.Log, holder.Stats)
	if err != nil {
		return err
	}
	defer stopMetrics()
	err = holder.Run(cmd.Context())
	if errors.Is(err, syscall.EADDRINUSE) {
		return withExit(exitBusy, err)
	}
	return err
}

// A quotaFlag collects sizes by name. The empty name stands for all others.
type quotaFlag map[string]int64

func (q quotaFlag) Set(text string) error {
	name, amount, named := strings.Cut(text, "=")
	if !named {
		name, amount = "", text
	}
	var size units.Size
	if err := size.Set(amount); err != nil {
		return err
	}
	q[name] = int64(size)
	return nil
}

func (q quotaFlag) String() string {
	var quotas []string
	for _, name := range slices.Sorted(maps.Keys(q)) {
		quotas = append(quotas, strings.TrimPrefix(fmt.Sprintf("%s=%v", name, units.Size(q[name])), "="))
	}
	return strings.Join(quotas, ",")
}

func (quotaFlag) Type() string { return "[name=]size" }
