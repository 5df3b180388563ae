//! Imports inside each layer run one way, so that each can be read from the top.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules that a folder declares, in order. Tests may use any of them.
fn modules(folder: &Path) -> Vec<String> {
    let text = fs::read_to_string(folder.join("mod.rs")).unwrap();
    let name = |line: &str| Some(line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?.to_owned());
    text.lines().filter_map(name).filter(|name| name != "tests").collect()
}

fn is_folder(folder: &Path, module: &str) -> bool {
    folder.join(module).join("mod.rs").exists()
}

fn files(folder: &Path, module: &str) -> Vec<PathBuf> {
    match folder.join(module) {
        inner if is_folder(folder, module) => {
            let below = modules(&inner).into_iter().flat_map(|module| files(&inner, &module));
            below.chain([inner.join("mod.rs")]).collect()
        }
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
        let is_folder = is_folder(folder, module);
        for file in files(folder, module) {
            let mut names = imported(&file, &format!("{path}::"));
            if !is_folder || file == folder.join(module).join("mod.rs") {
                names.extend(imported(&file, "super::"));
            }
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
    for layer in ["code", "store", "catalog", "fs", "upkeep", "daemon"] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer);
        assert!(check(&folder, &format!("crate::{layer}")) > 20, "few imports were found in {layer}");
    }
}
