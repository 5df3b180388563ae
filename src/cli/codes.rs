//! `blrcfs codes`: the families, and one code's computed properties.

use itertools::Itertools;
use serde_json::json;

use super::output::{count, percent, print, print_json, table};
use crate::code::{Analysis, COLUMNS_MAX, FAMILIES, MODIFICATIONS};

const EXAMPLES: &str = "Examples:
  blrcfs codes list
  blrcfs codes show bg:n=8,r=3
  blrcfs codes show vector:n=8,k=5,d=3
  blrcfs codes show hamming:m=4+expurgate
  blrcfs codes show --json matrix:checks.txt";

/// Repair sets printed for one column. The JSON has them all.
const SETS_SHOWN: usize = 4;

/// List the code families, or analyse one code
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct CodesArgs {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List the families and modifications, each with an example
    #[command(after_help = EXAMPLES)]
    List,
    /// Compute the properties of a code of up to 128 columns
    #[command(after_help = EXAMPLES)]
    Show {
        /// family:key=value,... or matrix:FILE, then any +modifications
        #[arg(required = true)]
        spec: Vec<String>,
    },
}

pub fn run(args: CodesArgs) -> anyhow::Result<()> {
    match args.action {
        Action::List if args.json => print_json(&list_json()),
        Action::List => print(&list()),
        Action::Show { spec } => {
            // A spec typed with spaces and no quotes arrives in pieces.
            let code = Analysis::of_spec(&spec.join(" "))?;
            if args.json { print_json(&code) } else { print(&show(&code)) }
        }
    }
}

fn list() -> Vec<String> {
    let families = FAMILIES.iter().map(|family| [family.example(), family.summary.to_owned()]);
    let matrix = ["matrix:FILE", "Your own parity checks, one row of 0 and 1 to a line"];
    let mut lines = vec!["Families, each by an example:".to_owned()];
    lines.extend(table(families.chain([matrix.map(String::from)])));
    lines.push("\nModifications, which chain on as in hamming:m=4+expurgate:".to_owned());
    lines.extend(table(MODIFICATIONS.iter().map(|m| [format!("+{}", m.name), m.summary.into()])));
    lines.push("\n`blrcfs codes show SPEC` analyses one. `blrcfs plan` chooses for you.".to_owned());
    lines
}

fn list_json() -> serde_json::Value {
    let families = FAMILIES.iter().map(|family| {
        let keys: Vec<&str> = family.keys.iter().map(|&(key, _)| key).collect();
        json!({"name": family.name, "keys": keys, "example": family.example(), "summary": family.summary})
    });
    let modifications = MODIFICATIONS.iter().map(|m| json!({"name": m.name, "summary": m.summary}));
    json!({"families": Vec::from_iter(families), "modifications": Vec::from_iter(modifications)})
}

fn show(code: &Analysis) -> Vec<String> {
    let mut lines = vec![code.spec.clone()];
    lines.extend(summary(code));
    if code.n > COLUMNS_MAX {
        lines.push(format!("  A volume takes at most {COLUMNS_MAX} columns, so it cannot use this code."));
    }
    let checks = match code.w {
        1 => "Parity checks".to_owned(),
        w => format!("Parity checks, with {w} sub-columns for each disk"),
    };
    for (title, section) in [
        ("Losses survived", survival(code)),
        ("Bounds", bounds(code)),
        ("Repair sets, with columns counted from 0", repair_sets(code)),
        (checks.as_str(), table(code.parity_check.iter().map(|row| [row.clone()]))),
    ] {
        lines.push(format!("\n{title}:"));
        lines.extend(section);
    }
    lines
}

fn summary(code: &Analysis) -> Vec<String> {
    let row = |name: &str, value: usize, is_exact: bool, side: &str, meaning: String| match is_exact {
        true => [name.to_owned(), value.to_string(), meaning],
        false => [name.to_owned(), format!("{side} {value}"), meaning + " (a proved bound)"],
    };
    let space = format!("{} of the space holds data", percent(code.k as f64 / code.n as f64));
    let mut survives = format!("always survives {}", count(code.d - 1, "lost disk"));
    if !code.d_is_exact {
        survives += &format!("; d is at most {}", code.d_at_most);
    }
    let reads = format!("one repair reads at most {}", count(code.r, "disk"));
    let sets = count(code.availability, if code.availability == 1 { "repair set" } else { "disjoint repair set" });
    let sets = format!("every disk has {sets} that small");
    table([
        row("length n", code.n, true, "", "disks in a stripe".to_owned()),
        row("dimension k", code.k, true, "", space),
        row("depth w", code.w, true, "", format!("a codeword spans {} of each disk", count(code.w, "row"))),
        row("distance d", code.d, code.d_is_exact, "at least", survives),
        row("locality r", code.r, code.r_is_exact, "at most", reads),
        row("availability", code.availability, code.availability_is_exact, "at least", sets),
    ])
}

fn survival(code: &Analysis) -> Vec<String> {
    let mut rows = vec![[format!("up to {}", code.d - 1), "all".to_owned(), String::new()]];
    for size in &code.survival[code.d - 1..] {
        let method = if size.is_exact { "" } else { "sampled" };
        // A sample without a fatal pattern does not show that there is none.
        let share = if size.is_exact { size.share } else { size.share.clamp(1e-9, 1.0 - 1e-9) };
        rows.push([size.losses.to_string(), percent(share), method.to_owned()]);
    }
    rows.push([format!("{} or more", code.n - code.k + 1), "none".to_owned(), String::new()]);
    table(rows)
}

fn bounds(code: &Analysis) -> Vec<String> {
    table(code.bounds.iter().map(|bound| {
        let (limit, verdict) = match bound.value {
            Some(value) if bound.met => (format!("{} {value}", bound.limits), "met".to_owned()),
            Some(value) => (format!("{} {value}", bound.limits), "not met".to_owned()),
            None => ("-".to_owned(), format!("needs {}", bound.applies_to)),
        };
        [bound.title.to_owned(), limit, verdict]
    }))
}

fn repair_sets(code: &Analysis) -> Vec<String> {
    let braces = |set: &Vec<usize>| format!("{{{}}}", set.iter().join(","));
    let rows = code.symbols.iter().map(|symbol| {
        let mut sets: Vec<String> = symbol.repair_sets.iter().take(SETS_SHOWN).map(braces).collect();
        if symbol.repair_sets.len() > SETS_SHOWN {
            sets.push(format!("and {} more", symbol.repair_sets.len() - SETS_SHOWN));
        }
        [symbol.column.to_string(), symbol.locality.to_string(), sets.join(" ")]
    });
    table([["column", "locality", "disjoint sets"].map(String::from)].into_iter().chain(rows))
}
