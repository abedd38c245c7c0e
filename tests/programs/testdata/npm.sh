export npm_config_offline=true npm_config_audit=false npm_config_fund=false npm_config_update_notifier=false
export npm_config_git=false # which a name that is taken for a repository would run

# package packs version $2 of a package named $1, which has a command of that name.
package() {
	dir=$AUX/$1-$2/package
	mkdir -p "$dir/lib"
	echo "{\"name\": \"$1\", \"version\": \"$2\", \"main\": \"lib/main.js\", \"bin\": \"cli.js\"}" >"$dir/package.json"
	echo "module.exports = '$1 $2'" >"$dir/lib/main.js"
	echo "// only in $2" >"$dir/lib/$2.js"
	printf '#!/usr/bin/env node\nconsole.log(require("."))\n' >"$dir/cli.js"
	tar -C "$dir/.." -czf "vendor/$1-$2.tgz" package
}

prepare() {
	mkdir vendor
	package left 1.0.0
	package left 2.0.0
	package right 1.0.0
	echo '{"name": "app", "version": "1.0.0", "scripts": {"both": "left && right"}}' >package.json
}

steps() {
	npm install ./vendor/left-1.0.0.tgz ./vendor/right-1.0.0.tgz
	note npm run --silent both
	npm install ./vendor/left-2.0.0.tgz
	npm uninstall right
	npm ci
	note node_modules/.bin/left
}

inspect() {
	note node -p 'require("left")'
	note tree
}
