//! Codes through the whole store.

use super::*;
use crate::code::FAMILIES;
use crate::sim::rig::{MIB, code};
use crate::store::{DiskSet, Element};

#[test]
fn a_code_of_every_family_survives_its_worst_d_minus_1_losses() {
    for spec in FAMILIES.iter().map(|family| family.example()) {
        println!("{spec}");
        let code = code(&spec);
        let rig = Rig::with_disks(&spec, &vec![8 * MIB; code.n()]);
        rig.put("striped", 300_000);
        rig.put("journalled", 5000);
        // One more loss from this codeword would be fatal.
        let lost = Vec::from_iter(
            DiskSet::from_bits(code.lightest_codeword()).iter().map(Element::get).take(code.distance() - 1),
        );
        rig.assert_survives(&lost);
    }
}

#[test]
fn small_codes_survive_every_loss_that_decodes_and_refuse_every_other() {
    for spec in [
        "mirror:n=3",
        "parity:n=4",
        "hamming:m=3",
        "simplex:m=3",
        "bg:n=8,r=3",
        "vector:n=6,k=4,d=3",
        "vector:n=8,k=5,d=3",
    ] {
        let (code, rig) = (code(spec), Rig::new(spec));
        rig.put("striped", 300_000);
        rig.put("journalled", 5000);
        for mask in 0..(1 << code.n()) - 1 {
            let lost = Vec::from_iter(DiskSet::from_bits(mask).iter().map(Element::get));
            match code.decodes(mask) {
                true => rig.assert_survives(&lost),
                false => assert_refused(rig.copy_without(&lost).try_mount(), "too few disks"),
            }
        }
    }
}
