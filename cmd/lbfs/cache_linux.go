package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/units"
)

// cacheFlags are the flags of a verb that keeps a cache.
type cacheFlags struct {
	dir         string
	size        units.Size
	metrics     metricsFlag
	writeBehind bool
	offline     bool
	adoptUnsent bool
}

func (c *cacheFlags) addFlags(cmd *cobra.Command) {
	c.size = 10 << 30
	cmd.Flags().StringVar(&c.dir, "cache", "", "the cache `folder` (default under ~/.cache/lbfs, one for each export)")
	cmd.Flags().Var(&c.size, "cache-size", "how much the cache may hold; unsent changes are kept even above it")
	cmd.Flags().BoolVar(&c.writeBehind, "write-behind", false, "return from changes before the server has them; other clients still see them, and \"lbfs sync\" waits for them")
	cmd.Flags().BoolVar(&c.offline, "offline", false, "write behind, and go on with what is cached while the server is away; see \"lbfs pin\"")
	cmd.Flags().BoolVar(&c.adoptUnsent, "adopt-unsent", false, "send the cache's unsent changes here, though they were made to a folder that this one has replaced")
	c.metrics.addFlags(cmd)
}

func (c *cacheFlags) check(cmd *cobra.Command, g *globals, addr string) (err error) {
	if cmd.Flags().Changed("addr") && g.addr != addr {
		return usageErrorf("%s takes its server as an operand, here %s; leave out -a", cmd.Name(), addr)
	}
	if c.size < 1<<20 {
		return usageErrorf("--cache-size %s is too small; give at least 1MiB", c.size)
	}
	if c.dir == "" {
		c.dir, err = defaultCacheDir(addr, g.aname)
	}
	return err
}

// use calls f with the open cache, and then lets its commits finish.
func (c *cacheFlags) use(cmd *cobra.Command, g *globals, addr string, f func(*cache.Cache) error) (err error) {
	if err := c.check(cmd, g, addr); err != nil {
		return err
	}
	tuneProcess(g.log)
	opened, err := cache.Open(cmd.Context(), addr, cache.Options{
		Options: g.clientOptions(cmd), Dir: c.dir, Size: int64(c.size), WriteBehind: c.writeBehind,
		Offline: c.offline, AdoptUnsent: c.adoptUnsent,
	})
	if errors.Is(err, cache.ErrBusy) {
		return withExit(exitBusy, err)
	} else if err != nil {
		return err
	}
	defer func() {
		noteLeft(opened.Status()) // for as long as Close is sending
		err = errors.Join(err, opened.Close())
		noteLeft(opened.Status())
	}()
	stop, err := c.metrics.start(g.log, func() map[string]int64 { return cacheMetrics(opened.Status()) })
	if err != nil {
		return err
	}
	defer stop()
	return f(opened)
}

func cacheMetrics(s cache.Status) map[string]int64 {
	m := map[string]int64{
		"connected": 0, "unsent_saves": int64(s.UnsentCount), "unsent_bytes": s.UnsentBytes, "conflicts_total": s.Conflicts,
		"unsent_changes": int64(s.UnsentChanges), "unsent_seconds": int64(s.UnsentSeconds),
		"cache_bytes": s.CacheBytes, "cache_limit_bytes": s.CacheLimit,
		"file_sent_bytes_total": s.Up.File, "raw_sent_bytes_total": s.Up.Raw, "wire_sent_bytes_total": s.Up.Wire,
		"file_received_bytes_total": s.Down.File, "raw_received_bytes_total": s.Down.Raw, "wire_received_bytes_total": s.Down.Wire,
	}
	if s.Connected {
		m["connected"] = 1
	}
	return m
}
