//go:build linux

package cluster

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// programs lean on what GlusterFS lacks: files without names, and the flags of renameat2.
const programs = `
	mkdir -p src/deep; seq 20000 >src/numbers; echo hello >src/deep/greeting; ln -s numbers src/link
	tar cf packed.tar src; mkdir unpacked; tar xf packed.tar -C unpacked; diff -r src unpacked/src; rm packed.tar
	mv unpacked/src moved; echo other >other; mv -n other moved/numbers || true; mv other moved/other
	sed -i s/hello/goodbye/ moved/deep/greeting

	git init -q --template= src; cd src; git config user.name A; git config user.email a@example.org
	git add .; git commit -qm one; git checkout -qb topic; echo more >>numbers; git commit -qam two
	git checkout -q -; git gc -q; git fsck --strict; test -z "$(git status --porcelain)"; rm -rf .git; cd ..

	sqlite3 db 'create table t(n); insert into t values (1), (2); update t set n = n * 10; vacuum'
	sqlite3 db 'pragma integrity_check; select sum(n) from t' >answers`

func TestProgramsWorkOnGlusterFS(t *testing.T) {
	begin(t)
	for mode, flags := range modes {
		t.Run(mode, func(t *testing.T) {
			r := newRig(t)
			rig.Need(t, "git", "tar", "sqlite3")
			s := newSite(t, r, twoMachines)
			mount, model := s.Mount(s.addrs, flags...), s.Mkdir("model")
			for _, dir := range []string{model, mount.Dir} {
				s.Must("sh", "-euc", `cd "$0"`+programs, dir)
			}
			// A program can fall back on plain renames only if it is told at once.
			err := unix.Renameat2(unix.AT_FDCWD, mount.Dir+"/db", unix.AT_FDCWD, mount.Dir+"/answers", unix.RENAME_EXCHANGE)
			if !errors.Is(err, unix.EINVAL) {
				t.Errorf("exchanging two names: %v", err)
			}
			s.Run("sync", mount.Dir)
			rig.SameTree(t, model, mount.Dir, rig.Times)
			rig.SameTree(t, model, s.servers[0].path("export"), rig.Times)
		})
	}
}
