// Package cluster tests servers that stand by for one another, on a real GlusterFS volume.
package cluster
