prepare() {
	sample "$AUX/first"
	cp -a "$AUX/first" "$AUX/second"
	echo more >>"$AUX/second/photo"
	rm -r "$AUX/second/docs/old notes" "$AUX/second/soft"
	mkdir "$AUX/second/soft"
	chmod 600 "$AUX/second/nothing"
	touch -d 2021-01-01 "$AUX/second" "$AUX/second/docs" "$AUX/second/photo" "$AUX/second/soft"
}

steps() {
	rsync -aHS --progress "$AUX/first/" copy
	note rsync -aHi "$AUX/first/" copy
	note rsync -aHi --delete --no-whole-file "$AUX/second/" copy
	note rsync -aHic --delete "$AUX/second/" copy
	note rsync -aHicn --delete copy/ "$AUX/second"
}

inspect() {
	note tree
	note mtimes copy
}
