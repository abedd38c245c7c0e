package rsync

import (
	"context"
	"errors"
	"strings"

	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/internal/addrlist"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
)

// connect opens the run's session, in place of any before, and returns its
// tree. That is the folder dir of host, or without a host the command's server.
func (r *run) connect(ctx context.Context, host, dir string) (*remote.Tree, error) {
	cfg := r.configFor("")
	prefix := ":"
	if host != "" {
		prefix = host + ":" + dir
		if dir != "" && !strings.HasSuffix(dir, "/") {
			prefix += "/"
		}
		cfg = r.configFor(prefix) // with its slash, a name of digits is not taken for a port
	}
	if _, err := addrlist.Split(cfg.Addr); err != nil {
		return nil, fatal{exitUsage, err}
	}
	if r.session != nil {
		r.session.Close()
		r.session = nil
	}
	s, err := r.open(ctx, cfg)
	if err != nil {
		return nil, fatal{exitConnection, err}
	}
	r.session = s
	r.closers = append(r.closers, func() {
		if r.session == s {
			s.Close()
		}
	})
	return remote.NewTree(s, prefix), nil
}

// configFor is for a session with a host's folder, or without one with the command's server.
func (r *run) configFor(folder string) session.Config {
	cfg := session.Config{Addr: r.command.Addr, Options: session.Options(r.command.Options)}
	if r.Compress && cfg.Compression == lbfsproto.CompressAuto {
		cfg.Compression = lbfsproto.CompressZstd
	}
	if folder != "" {
		cfg.Addr = folder
		cfg.Aname = ""
	}
	return cfg
}

func (r *run) open(ctx context.Context, cfg session.Config) (*session.Session, error) {
	if r.Rate > 0 {
		t, err := startThrottle(ctx, cfg, r.Rate)
		if err != nil {
			return nil, err
		}
		r.closers = append(r.closers, t.close)
		cfg.Addr = t.addr
	}
	return session.Open(ctx, cfg)
}

// servedRoot returns the top of the session's tree, as the server has just described it.
func (r *run) servedRoot() mirror.File { return mirror.File{Attr: r.session.Info().Root} }

// refusalIn returns the words of a host that was reached, but cannot serve the folder.
func refusalIn(err error) (string, bool) {
	refusal, ok := errors.AsType[*hello.Refusal](err)
	if !ok || refusal.Temporary {
		return "", false
	}
	return refusal.Reason, true
}

// elements splits a path, without the empty elements and the dots.
func elements(path string) (list []string) {
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && name != "." {
			list = append(list, name)
		}
	}
	return list
}

// A hostPath is a path on an ssh host.
type hostPath struct {
	absolute bool
	names    []string
	fixed    int // so many of the names only the host can resolve: a home folder, and up to the last ".."
}

func parseHostPath(path string) hostPath {
	p := hostPath{absolute: strings.HasPrefix(path, "/"), names: elements(path)}
	switch {
	case path == "~" || strings.HasPrefix(path, "~/"):
		p.names = p.names[1:]
	case strings.HasPrefix(path, "~"):
		p.fixed = 1
	case !p.absolute && len(p.names) > 0 && strings.HasPrefix(p.names[0], "~"):
		p.names[0] = "./" + p.names[0]
	}
	for i, name := range p.names {
		if name == ".." {
			p.fixed = i + 1
		}
	}
	return p
}

// cut returns the folder that the first n names give, and the path of the rest within it.
func (p hostPath) cut(n int) (dir, rest string) {
	dir = strings.Join(p.names[:n], "/")
	if p.absolute {
		dir = "/" + dir
	}
	return dir, strings.TrimPrefix(strings.Join(p.names[n:], "/"), "./")
}
