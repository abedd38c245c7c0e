prepare() {
	mkdir main
	cd main
	repository
	git checkout -b side
	slow_text >large
	commit large 'a large file'
	git checkout main
}

steps() {
	git -C main worktree add ../side side
	cd side
	note moved_times large src/a README
	commit src/a 'on the side'
	cd ../main
	git worktree move ../side ../moved
	note git -C ../moved status --porcelain --branch
	git merge --ff-only side
	git worktree remove ../moved
	git worktree list --porcelain | note grep -c ^worktree
}

inspect() {
	note ls
	cd main
	inspect_repository
}
