//go:build linux

package changelog

// Changes are for one export, known by its root. Those for another are strays,
// as when the folder has been restored from a backup. They are kept, and sent
// only if the user says so.

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const logsFolder = "changes"

func folderOf(export record.ID) string {
	return filepath.Join(logsFolder, fmt.Sprintf("%x-%x", export.Ino, export.Gen))
}

// foldersWithLogs returns those that have a segment, from the cache folder.
func foldersWithLogs(cache string) (folders []string) {
	segments, _ := filepath.Glob(filepath.Join(cache, logsFolder, "*", "*"+segmentSuffix)) // the pattern is sound
	for _, path := range segments {
		folders = append(folders, filepath.Join(logsFolder, filepath.Base(filepath.Dir(path))))
	}
	return slices.Compact(folders)
}

// folder returns where the log is kept, from the cache folder.
func (cfg *Config) folder() string {
	own, all := folderOf(cfg.Export), foldersWithLogs(cfg.Dir)
	if cfg.Adopt && len(all) > 0 && !slices.Contains(all, own) {
		return all[0]
	}
	return own
}

// Strays returns the paths of the cache's folders that hold unsent changes for other exports.
func (l *Log) Strays() (paths []string) {
	for _, folder := range foldersWithLogs(l.cfg.Dir) {
		if folder != l.folder {
			paths = append(paths, l.Area.Path(folder))
		}
	}
	if saves, _ := filepath.Glob(filepath.Join(l.cfg.Dir, v1Folder, "*"+v1Suffix)); len(saves) > 0 {
		paths = append(paths, filepath.Dir(saves[0]))
	}
	return paths
}
