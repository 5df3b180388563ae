//! Views hold no lock, so anything may happen while one is in use. These make it happen.

use crate::catalog::{Need, Tables, Txn};
use crate::error::Error;
use crate::fs::Ino;
use crate::sim::rig::Rig;

fn put(rig: &Rig, value: u8) -> u64 {
    let change = |txn: &mut Txn| {
        txn.put(b"zz", vec![value]);
        Ok::<_, Error>(txn.add_data(crate::catalog::StreamId::SHARED, &[7; 5000]))
    };
    rig.volume().catalog().change(Need::Data, change).unwrap()
}

#[test]
fn a_view_stays_as_it_was_through_changes_and_commits() {
    let rig = Rig::new("parity:n=3");
    let catalog = rig.volume().catalog();
    for is_committed in [false, true] {
        put(&rig, 1);
        if is_committed {
            catalog.committer.commit().unwrap();
        }
        let found = catalog.view(|view| {
            for value in 2..6 {
                put(&rig, value);
                catalog.committer.commit().unwrap();
            }
            view.get(b"zz")
        });
        assert_eq!(found, Ok(Some(vec![1])));
    }
}

#[test]
fn a_view_whose_data_is_freed_starts_again_and_data_that_was_located_stays() {
    let rig = Rig::new("parity:n=3");
    let (catalog, address) = (rig.volume().catalog(), put(&rig, 1));
    catalog.mover.seal().unwrap();
    let (mut located, mut outcomes) = (None, Vec::new());
    catalog.view(|view| {
        if outcomes.is_empty() {
            located = view.locate(address..address + 5000).ok();
            catalog.change(Need::Nothing, |txn| txn.release(address..address + 5000)).unwrap();
            (0..2).for_each(|_| catalog.committer.free_dead_segments().unwrap());
        }
        outcomes.push(view.locate(address..address + 5000).map(drop));
    });
    // The second view is no older than the loss, so for it that is damage.
    assert!(matches!(outcomes[..], [Err(_), Err(Error::Corrupt(_))]), "{outcomes:?}");
    let mut bytes = [0; 5000];
    assert_eq!((catalog.heap.read(&located.unwrap(), &mut bytes), bytes), (Ok(()), [7; 5000]));
}

#[test]
fn a_listing_holds_no_file_that_was_deleted_meanwhile() {
    let rig = Rig::new("parity:n=3");
    ["first", "second", "third"].iter().for_each(|name| rig.put(name, 100));
    let mut names = Vec::new();
    let listed = rig.fs().names.list_and_hold(Ino::ROOT, 0, 10, |entry, _| {
        if entry.name == b"first" {
            rig.delete("second");
        }
        names.push(String::from_utf8_lossy(&entry.name).into_owned());
        true
    });
    assert_eq!((listed, names.join(" ").as_str()), (Ok(()), ". .. first third"));
}
