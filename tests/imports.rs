//! Imports inside the store and the catalog run one way, so that each can be read from the top.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules that a folder declares, in order.
fn modules(folder: &Path) -> Vec<String> {
    let text = fs::read_to_string(folder.join("mod.rs")).unwrap();
    let name = |line: &str| Some(line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?.to_owned());
    text.lines().filter_map(name).collect()
}

fn files(folder: &Path, module: &str) -> Vec<PathBuf> {
    match folder.join(module) {
        inner if inner.is_dir() => modules(&inner).iter().flat_map(|module| files(&inner, module)).collect(),
        _ => vec![folder.join(module).with_extension("rs")],
    }
}

/// The names that follow `prefix` in the file's imports.
fn imported(file: &Path, prefix: &str) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let paths = text.lines().filter_map(|line| line.strip_prefix("use ")?.strip_prefix(prefix));
    let names = paths.flat_map(|path| path.split("::").next().unwrap().trim_matches(['{', '}', ';']).split(", "));
    names.map(str::to_owned).collect()
}

/// Returns how many imports it checked.
fn check(folder: &Path, path: &str) -> usize {
    let (modules, mut count) = (modules(folder), 0);
    for (at, module) in modules.iter().enumerate() {
        let is_folder = folder.join(module).is_dir();
        for file in files(folder, module) {
            let mut names = imported(&file, &format!("{path}::"));
            names.extend(if is_folder { Vec::new() } else { imported(&file, "super::") });
            count += names.len();
            let wrong = names.iter().find(|name| !modules[..=at].contains(name));
            assert_eq!(
                wrong,
                None,
                "{} may use only what comes before it in {}/mod.rs",
                file.display(),
                folder.display()
            );
        }
        if is_folder {
            count += check(&folder.join(module), &format!("{path}::{module}"));
        }
    }
    count
}

#[test]
fn each_module_uses_only_those_above_it() {
    for layer in ["store", "catalog", "fs", "upkeep"] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer);
        assert!(check(&folder, &format!("crate::{layer}")) > 20, "few imports were found in {layer}");
    }
}
