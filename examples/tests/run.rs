//! Each example runs, and says what it should.

const SAVE: &str = "the phone loads b\"level 1\"
the desktop's late save is refused
support brings back b\"level 2\"
without the world, the phone loads b\"level 2\"
1 save waits for the world
";
const TRADE: &str = "/guarded/items/sword would go to bob
/guarded/items/gold would go to ada
/guarded/items/sword belongs to bob
/guarded/items/gold belongs to ada
";

#[test]
fn every_example_runs() {
    let examples = [
        (env!("CARGO_BIN_EXE_hello"), "bob finds b\"3 gold\", left by ada\n"),
        (env!("CARGO_BIN_EXE_game-loop"), "picked up coin 1\npicked up coin 2\npicked up coin 3\n"),
        (env!("CARGO_BIN_EXE_save-game"), SAVE),
        (env!("CARGO_BIN_EXE_trade"), TRADE),
    ];
    for (program, expected) in examples {
        let output = std::process::Command::new(program).output().unwrap();
        assert!(output.status.success() && output.stdout == expected.as_bytes(), "{program}: {output:?}");
    }
}
