//! Each example runs, and says what it should.

#[test]
fn every_example_runs() {
    let examples = [
        (env!("CARGO_BIN_EXE_hello"), "bob finds b\"3 gold\", left by ada\n"),
        (env!("CARGO_BIN_EXE_game-loop"), "picked up coin 1\npicked up coin 2\npicked up coin 3\n"),
        (env!("CARGO_BIN_EXE_save-game"), "the phone loads b\"level 1\"\nthe desktop's late save is refused\n"),
        (env!("CARGO_BIN_EXE_trade"), "/guarded/items/sword belongs to bob\n/guarded/items/gold belongs to ada\n"),
    ];
    for (program, expected) in examples {
        let output = std::process::Command::new(program).output().unwrap();
        assert!(output.status.success() && output.stdout == expected.as_bytes(), "{program}: {output:?}");
    }
}
