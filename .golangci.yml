version: "2"
linters:
  default: standard
  enable: [depguard, errorlint, misspell, nolintlint, unconvert, usetesting]
  settings:
    errcheck:
      # A file that was written is synced, and that error is checked.
      exclude-functions: [golang.org/x/sys/unix.Close]
    staticcheck:
      # QF1008 would hide which embedded type's method is meant.
      checks: [all, -ST1000, -ST1003, -ST1016, -ST1020, -ST1021, -ST1022, -QF1008]
    usetesting:
      os-mkdir-temp: false
      context-background: false
    depguard:
      rules:
        lbfsproto:
          files: ["**/lbfsproto/**", "!$test"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/chunkdb, desc: the wire stands alone}
            - {pkg: github.com/lbfs9p/lbfs/cli9p, desc: the wire stands alone}
            - {pkg: github.com/lbfs9p/lbfs/fsys, desc: the wire stands alone}
            - {pkg: github.com/lbfs9p/lbfs/srv, desc: the wire stands alone}
        chunkdb:
          files: ["**/chunkdb/**", "!$test"]
          deny:
            - {pkg: net, desc: chunkdb knows no network}
            - {pkg: github.com/lbfs9p/lbfs/lbfsproto, desc: chunkdb knows no network}
        srv:
          files: ["**/srv/**", "!$test"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/fsys, desc: srv serves any p9.Attacher}
            - {pkg: github.com/lbfs9p/lbfs/cli9p, desc: srv serves any p9.Attacher}
        fsys:
          files: ["**/fsys/**", "!$test"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/cli9p, desc: the server does not use the client}
        cli9p:
          files: ["**/cli9p/**", "!$test"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/fsys, desc: the client reaches the server over the wire}
        below-backup:
          files: ["**/lbfsproto/**", "**/chunkdb/**", "**/srv/**", "**/fsys/**", "**/cli9p/**"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/backup, desc: backup is on top of the others}
        backup-holder:
          files: ["**/internal/holder/*.go", "!$test"]
          deny:
            - {pkg: github.com/lbfs9p/lbfs/backup/internal/secret, desc: a holder opens nothing}
            - {pkg: github.com/lbfs9p/lbfs/backup/internal/tree, desc: a holder opens nothing}
            - {pkg: github.com/lbfs9p/lbfs/backup/internal/repo, desc: a holder is no owner}
        backup-place:
          files: ["**/backup/internal/place/*.go", "!$test"]
          deny:
            - {pkg: os, desc: placement also runs in the simulation}
            - {pkg: net, desc: placement also runs in the simulation}
            - {pkg: github.com/lbfs9p/lbfs/backup/internal/wire, desc: placement also runs in the simulation}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
