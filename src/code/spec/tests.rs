use super::*;

fn message(spec: &str) -> String {
    build(spec, 64).unwrap_err().to_string()
}

#[test]
fn case_spaces_and_key_order_do_not_matter() {
    for (typed, usual) in [
        (" BG : R = 3 , N = 8 ,\r\n", "bg:n=8,r=3"),
        ("Hamming:m=4 + Expurgate +SHORTEN", "hamming:m=4+expurgate+shorten"),
        ("SE_Hamming:n=9", "se-hamming:n=9"),
        ("eg:seed=0,n=12,r=2,t=2", "eg:n=12,r=2,t=2"),
    ] {
        assert_eq!(build(typed, 64).unwrap().0, usual);
    }
}

#[test]
fn a_refusal_names_the_rule_and_a_nearby_choice() {
    for (spec, rule, remedy) in [
        ("bg:n=8,r=4", "r + 1 must divide n", "try bg:n=8,r=3"),
        ("bg:n=4,r=3+shorten", "no space for data", "try bg:n=4,r=3"),
        ("ps6:s=6,m=4,r=2", "s cannot exceed 5", "try ps6:s=6,m=5,r=2"),
        ("cc5:m=3", "at least 5", "try cc5:m=5"),
        ("hamming:m=7", "limit is 64", "try hamming:m=6"),
        ("simplex:m=999999999", "limit of 128", "try simplex:m=6"),
        ("mirror:n=1", "protects nothing", "try mirror:n=2"),
        ("parity:n=4+puncture", "in no parity check", "try parity:n=4"),
        ("simplex:m=3+expurgate", "already has even weight", "try simplex:m=3"),
        ("vector:n=8,k=7,d=3", "more than k = 6", "try vector:n=8,k=6,d=3"),
        ("vector:n=64,k=32,d=20", "too many to check", "try vector:n=64,k=32,d=5"),
        ("vector:n=8,k=6,d=3+extend", "only binary codes", "try vector:n=8,k=6,d=3"),
        ("haming:m=3", "no code family", "try hamming:m=3"),
        ("hamming:m=3+extent", "no modification \"extent\"", "extend"),
        ("bg:n=8", "r is missing", "bg:n=8,r=3"),
        ("bg:n=8,n=8,r=3", "n is given twice", "bg:n=8,r=3"),
        ("bg:n=-8,r=3", "whole number", "bg:n=8,r=3"),
        (&"+".repeat(2000), "1024 bytes", "bg:n=8,r=3"),
    ] {
        let message = message(spec);
        assert!(message.contains(rule) && message.contains(remedy), "{message}");
    }
}

#[test]
fn a_matrix_reads_alike_however_it_is_written() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("My Checks+v2.txt");
    let hamming = build("hamming:m=3+extend", 64).unwrap().1;
    for text in [
        "1010101\n0110011\n0001111",
        "```text\n,1E+00,0E+00,1,0,1,0,1,\n,0,1,1,0,0,1,1,\n,0,0,0,1,1,1,1,\n```",
        "sep=;\n1.0;0.0;1.0;0.0;1.0;0.0;1.0\n0. 1. 1. 0. 0. 1. 1.\n0 0 0.00E+00 1.000e+00 1 1 1\n",
        "\u{feff}# Hamming\r\n1 0 1 0 1 0 1\r\n\r\n0 1 1 0 0 1 1 \r\n0\t0\t0\t1\t1\t1\t1\r\n",
        "1,0,1,0,1,0,1\n0;1;1;0;0;1;1\n,,,,,,\n0, 0, 0, 1, 1, 1, 1\n1100110 # the first two summed\n",
        "[[1, 0, 1, 0, 1, 0, 1],\n [0, 1, 1, 0, 0, 1, 1],\n [0, 0, 0, 1, 1, 1, 1]]\n",
    ] {
        std::fs::write(&path, text).unwrap();
        let spec = format!("Matrix: {} +extend", path.display());
        assert_eq!(build(&spec, 64).unwrap().1, hamming, "{text}");
    }
    for (text, problem) in [
        ("", "no rows"),
        ("110\n\n01", "line 3 has 2 columns but line 1 has 3"),
        ("1,1,,\n,,1,1", "lines 1 and 2 differ in their empty cells"),
        ("1\t1\t\n1\t\t1", "empty cells"),
        ("1 2", "line 1 has '2'"),
        ("110", "column 3 of 3 is in no parity check"),
        ("10\n01", "no space for data"),
        ("[[1,1,0],[0,1,1]]", "several rows"),
        ("1 1 0; 0 1 1", "several rows"),
        (&"1".repeat(129), "limit of 128"),
        (&"11\n".repeat(400_000), "larger than the limit"),
    ] {
        std::fs::write(&path, text).unwrap();
        let message = message(&format!("matrix:{}", path.display()));
        assert!(message.contains(problem), "{message}");
    }
}

fn mutate(rng: &mut fastrand::Rng, text: &str) -> String {
    let alphabet: Vec<char> = "0011239:=,+ \n\r\t#-.;[]nmé\0\u{feff}".chars().collect();
    let mut chars: Vec<char> = text.chars().collect();
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..=chars.len());
        let end = chars.len().min(at + rng.usize(..2));
        let count = rng.usize(..3);
        chars.splice(at..end, rng.choose_multiple(alphabet.iter().copied(), count));
    }
    chars.into_iter().collect()
}

#[test]
fn fuzzed_specs_give_a_sound_code_or_advice_that_works() {
    let mut built = 0;
    for seed in 0..3000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let family = &FAMILIES[rng.usize(..FAMILIES.len())];
        let mut values = family.example_values();
        for value in &mut values {
            let edges = [0, 1, 30, 31, 32, 63, 64, 65, 127, 128, 129, VALUE_MAX];
            *value = [*value, *value, rng.usize(..12), edges[rng.usize(..edges.len())]][rng.usize(..4)];
        }
        let mut spec = family.spec(&values);
        for _ in 0..rng.usize(..6).saturating_sub(3) {
            spec += &format!("+{}", MODIFICATIONS[rng.usize(..MODIFICATIONS.len())].name);
        }
        let spec = if seed % 3 == 0 { mutate(&mut rng, &spec) } else { spec };
        let outcome = std::panic::catch_unwind(|| build(&spec, LENGTH_MAX));
        match outcome.unwrap_or_else(|_| panic!("seed {seed}: {spec:?}")) {
            Ok((usual, code)) => {
                assert!(code.k() > 0 && (0..code.n()).all(|column| code.decodes(bits::bit(column))), "seed {seed}");
                assert_eq!(build(&usual, LENGTH_MAX).unwrap().1, code, "seed {seed}");
                built += 1;
            }
            Err(error) => {
                let message = error.to_string();
                assert!(!message.contains(char::is_control), "seed {seed}: {message:?}");
                if let Some((_, advice)) = message.split_once("; try ") {
                    let advice = advice.split(", or ").next().unwrap();
                    assert!(build(advice, LENGTH_MAX).is_ok(), "seed {seed}: {message}");
                }
            }
        }
    }
    assert!(built > 500, "only {built} specs were valid");
}

#[test]
fn fuzzed_matrices_are_read_faithfully_or_refused() {
    let mut read = 0;
    for seed in 0..5000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let n = [rng.usize(1..10), rng.usize(126..=128)][rng.usize(..2)];
        let rows: Vec<_> = (0..rng.usize(1..5)).map(|_| rng.u128(..) & bits::all(n)).collect();
        let separator = ["", " ", ",", ";"][rng.usize(..4)];
        let line = |row| (0..n).map(|c| format!("{}{separator}", row >> c & 1u128)).collect::<String>() + "\n";
        let clean: String = rows.iter().map(line).collect();
        assert_eq!(matrix::parse(&clean), Ok(LinearCode::from_checks(n, rows)), "seed {seed}");
        let mut bytes = mutate(&mut rng, &clean).into_bytes();
        if seed % 4 == 0 {
            bytes.insert(rng.usize(..=bytes.len().min(2)), rng.u8(..));
        }
        let outcome = std::panic::catch_unwind(|| matrix::parse(&text::decode(&bytes)?).ok());
        read += usize::from(outcome.unwrap_or_else(|_| panic!("seed {seed}")).is_some());
    }
    assert!((1000..4500).contains(&read), "{read} were read");
}
