# For Plan 9's mk; Debian has it in 9base, as /usr/lib/plan9/bin/mk.
# `mk install PREFIX=$HOME/.local` needs no root.

PREFIX=/usr/local
DESTDIR=
CGO_ENABLED=0
BUILD=`{git describe --tags --always --dirty 2>/dev/null}
PLATFORMS=linux-amd64 linux-arm64 darwin-amd64 darwin-arm64 windows-amd64
DEBS=amd64 arm64

all:V:
	go build -ldflags="-X main.stampedBuild=$BUILD" -o lbfs ./cmd/lbfs

install:V: all
	cmd/lbfs/packaging/install ./lbfs "$PREFIX" "$DESTDIR"

test:V:
	go test -timeout 30m ./...

bench:V:
	go run ./tests/bench
	go run ./tests/backup/bench

dist:V: ${PLATFORMS:%=build-%} ${DEBS:%=deb-%}

build-%:V:
	export GOOS=${stem%-*} GOARCH=${stem#*-}
	go build -trimpath -ldflags="-s -w -X main.stampedBuild=$BUILD" -o "dist/lbfs-$stem$(go env GOEXE)" ./cmd/lbfs

deb-%:V: all build-linux-%
	cmd/lbfs/packaging/mkdeb ./lbfs dist/lbfs-linux-$stem $stem dist

clean:V:
	rm -rf lbfs dist
