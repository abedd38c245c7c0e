prepare() {
	repository
	git clone --template= . "$AUX/upstream"
	slow_text >"$AUX/upstream/large"
	git -C "$AUX/upstream" add large
	git -C "$AUX/upstream" commit -m large
}

# The large object takes seconds to close, under the progress meter's timer.
steps() {
	git fetch --progress "file://$AUX/upstream" main
	git merge --ff-only FETCH_HEAD
	commit README 'after the fetch'
	echo unreachable | git hash-object -w --stdin
	git gc --prune=now
	git count-objects -v | note grep -v size
}

inspect() { inspect_repository; }
