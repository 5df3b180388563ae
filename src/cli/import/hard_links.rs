//! Hard links that an import would cut, and the wider import that keeps them.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::ImportArgs;
use super::scan::{Scope, scan};
use super::tree::{Item, Source, Tree};
use crate::cli::node::Node;
use crate::cli::output::count;
use crate::cli::report::words;
use crate::cli::say;
use crate::mountinfo::mount_of;
use crate::text::escape_path;

/// Those of the items that have names outside the sources.
pub fn cut(tree: &Tree) -> impl Iterator<Item = &Item> {
    tree.items.iter().filter(|item| item.has_outside_links())
}

/// An import from directories above the sources.
struct Wider {
    tops: Vec<PathBuf>,
    only: BTreeSet<PathBuf>,
    /// How many files it would still cut links of.
    cut: usize,
}

/// The directory this many levels up, or else the highest that a hard link could be in.
fn above(source: &Source, levels: usize) -> &Path {
    let place = |node: &Node| (node.about.dev(), mount_of(&node.fd).map(|mount| mount.id));
    let own = place(&source.root);
    let is_near = |path: &&Path| Node::directory(path).is_ok_and(|node| place(&node) == own);
    source.path.ancestors().take(levels + 1).take_while(is_near).last().unwrap_or(&source.path)
}

/// What must be added to `only` for the sake of this name: the directory that it is under, beside those that are
/// taken. In `/` those are the system's own, so there it is only the name's parent.
fn addition(top: &Path, name: &Path, only: &BTreeSet<PathBuf>) -> PathBuf {
    let beside = name.ancestors().take_while(|path| !path.as_os_str().is_empty());
    let beside = beside.take_while(|path| !only.iter().any(|taken| taken.starts_with(path))).last().unwrap_or(name);
    let is_system = top.join(beside).parent() == Some(Path::new("/"));
    name.parent().filter(|parent| is_system && parent.starts_with(beside)).unwrap_or(beside).to_owned()
}

/// Looks through `tops`, and adds to `only` until it holds every name of its files that is there.
fn widen(tops: Vec<PathBuf>, mut only: BTreeSet<PathBuf>, scope: &Scope) -> Option<Wider> {
    let sources = Option::from_iter(tops.iter().map(|top| Source::open(top).ok()))?;
    let exclusions = scope.exclusions.widened();
    let (tree, _) = scan(sources, &Scope { exclusions: &exclusions, ..*scope }, true).ok()?;
    let linked = tree.items.iter().filter(|item| item.links > 1);
    let linked =
        Vec::from_iter(linked.map(|item| (item, Vec::from_iter(item.names.iter().map(|it| tree.relative(it))))));
    let is_taken = |name: &PathBuf, only: &BTreeSet<PathBuf>| name.ancestors().any(|path| only.contains(path));
    loop {
        let (before, mut cut) = (only.len(), 0);
        for (item, names) in &linked {
            if names.iter().any(|name| is_taken(name, &only)) {
                cut += usize::from(item.has_outside_links());
                for name in names {
                    if !is_taken(name, &only) {
                        only.insert(addition(&tops[item.names[0].source], name, &only));
                    }
                }
            }
        }
        if only.len() == before {
            return Some(Wider { tops, only, cut });
        }
    }
}

/// The lowest directories that hold the most of the missing names. Also gives the sources that it cannot take.
fn search<'a>(tree: &'a Tree, scope: &Scope) -> Option<(Wider, Vec<&'a Source>)> {
    let (mut best, mut searched) = (None::<(Wider, Vec<&Source>)>, Vec::new());
    let depth = tree.sources.iter().map(|source| source.path.iter().count()).max()?;
    let given = if scope.exclusions.only.is_empty() { &[PathBuf::new()][..] } else { &scope.exclusions.only };
    for levels in 0..depth {
        let all = Vec::from_iter(tree.sources.iter().map(|source| above(source, levels)));
        let (mut tops, mut only, mut apart) = (Vec::<PathBuf>::new(), BTreeSet::new(), Vec::new());
        for (source, own) in tree.sources.iter().zip(&all) {
            // Sources must not overlap, so one that is inside another's on the same filesystem gives way to it.
            let highest = above(source, depth);
            let is_around = |top: &&&Path| own.starts_with(top) && top.starts_with(highest);
            let top = all.iter().filter(is_around).min().unwrap_or(own);
            let inner = source.path.strip_prefix(top).ok()?;
            if inner.as_os_str().is_empty() && scope.exclusions.only.is_empty() {
                apart.push(source);
                continue;
            }
            only.extend(given.iter().map(|path| PathBuf::from_iter(inner.iter().chain(path))));
            tops.extend(Some(top.to_path_buf()).filter(|top| !tops.contains(top)));
        }
        if tops.is_empty() || tops == searched {
            continue;
        }
        searched.clone_from(&tops);
        let asked = only.len();
        let Some(wider) = widen(tops, only, scope) else { break };
        let is_whole = wider.cut == 0;
        if wider.only.len() > asked && best.as_ref().is_none_or(|(best, _)| wider.cut < best.cut) {
            best = Some((wider, apart));
        }
        if is_whole {
            break;
        }
    }
    best
}

/// Why the import is refused, if it would cut links. `target` is the real path, in a volume that is mounted at `point`.
pub fn objection(args: &ImportArgs, tree: &Tree, scope: &Scope, (target, point): (&Path, &Path)) -> Option<String> {
    let example = tree.shown(cut(tree).next()?);
    let harm = format!(
        "it would cut the hard links of {}, such as {example}, to names outside the sources, so that their data is stored twice",
        count(cut(tree).count(), "file")
    );
    if args.force {
        return Some(harm);
    }
    say("blrcfs: looking for the other names of hard-linked files");
    let Some((wider, apart)) = search(tree, scope) else {
        return Some(format!(
            "{harm}. No directory that can be imported with these has the other names; `find DISK -xdev -samefile FILE` shows them"
        ));
    };
    let taken = tree.sources.iter().filter(|source| !apart.iter().any(|it| it.path == source.path));
    let inners = BTreeSet::from_iter(taken.filter_map(|source| {
        wider.tops.iter().filter_map(|top| source.path.strip_prefix(top).ok()).min_by_key(|it| it.iter().count())
    }));
    // The files land where they were meant to if the target is named as its sources are.
    let inner = inners.first().filter(|inner| inners.len() == 1 && target.ends_with(inner));
    let outer = inner.and_then(|inner| target.ancestors().nth(inner.iter().count())).filter(|it| it.starts_with(point));
    let mut command = vec![PathBuf::from("blrcfs"), "import".into()];
    command.extend(args.dry_run.then(|| "--dry-run".into()));
    command.extend((wider.cut > 0).then(|| "--force".into()));
    command.extend(args.snapraid_config.iter().flat_map(|file| ["--snapraid-config".into(), file.clone()]));
    for path in &wider.only {
        let is_like_option = path.as_os_str().as_encoded_bytes().starts_with(b"-");
        command.extend(["--only".into(), if is_like_option { Path::new(".").join(path) } else { path.clone() }]);
    }
    command.extend(wider.tops.iter().cloned().chain([outer.unwrap_or(target).to_owned()]));
    let but = if wider.cut == 0 { String::new() } else { format!(" of all but {}", count(wider.cut, "file")) };
    let mut text = format!("{harm}. This moves the other names too, and keeps the links{but}:\n  {}", words(&command));
    if outer.is_none() {
        let places = Vec::from_iter(inners.iter().map(|inner| escape_path(&target.join(inner)))).join(" and ");
        text += &format!("\nThe files are then in {places}, and `mv` keeps their links");
    }
    if !apart.is_empty() {
        text += &format!("\nAfterwards import {}", words(&Vec::from_iter(apart.iter().map(|it| it.path.clone()))));
    }
    Some(text)
}
