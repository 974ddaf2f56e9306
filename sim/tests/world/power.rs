//! The simulator's own power cuts.

use amphora::testing::store::{SqliteStore, Store};

use crate::*;

#[test]
fn a_power_cut_keeps_what_was_synced_and_of_the_rest_a_first_part() {
    simulate(seed(), async {
        amphora_sim::note_writes();
        let survivors = |draw| {
            let folder = tempfile::tempdir().unwrap();
            let open = || SqliteStore::open(&folder.path().join("objects.sqlite")).unwrap();
            let store = open();
            (0..8).for_each(|key| store.write(&[(vec![key], Some(noise(100)))], key < 2).unwrap());
            let loss = amphora_sim::cut_power(folder.path(), draw).unwrap();
            drop(store);
            loss().unwrap();
            let (store, keys) = (open(), 0..8);
            let kept: Vec<_> = keys.map(|key| store.get(&[key]).unwrap().is_some()).collect();
            assert!(kept.is_sorted_by(|earlier, later| earlier >= later), "{kept:?}");
            kept.into_iter().filter(|is_kept| *is_kept).count()
        };
        let counts: Vec<_> = (0..20).map(survivors).collect();
        assert!(counts.iter().min() == Some(&2) && counts.iter().max() > Some(&2), "{counts:?}");
    });
}
