use amphora_proto::{Genesis, Role, Rules, WorldFile};

use crate::name;

fn rules(file: &str) -> Rules {
    Rules::new(format!("name = 'w'\n{file}").parse::<WorldFile>().unwrap().rules()).unwrap()
}

fn may_write(rules: &Rules, uri: &str, player: &str) -> bool {
    rules.policy(&name(uri)).check_writer(&name(uri), player, Role::Player).is_ok()
}

#[test]
fn the_longest_prefix_decides_and_a_literal_beats_a_placeholder() {
    let rules = rules(
        "[[rule]]\nprefix='/players/shop'\nwrite='anyone'\n[[rule]]\nprefix='/players/{player}/inbox'\nwrite='anyone'",
    );
    assert!(may_write(&rules, "/players/ada/hat", "ada") && !may_write(&rules, "/players/ada/hat", "bob"));
    assert!(may_write(&rules, "/players/shop/hat", "bob") && may_write(&rules, "/players/ada/inbox/1", "bob"));
    assert!(!may_write(&rules, "/players/shop/save/1", "bob") && !may_write(&rules, "/studio/x", "bob"));
}

#[test]
fn a_name_is_the_player_s_only_if_no_literal_rule_has_taken_it() {
    let rules =
        rules("[[rule]]\nprefix='/homes/{player}'\nwrite='player'\n[[rule]]\nprefix='/homes/market'\nwrite='studio'");
    assert!(rules.is_of(&name("/homes/ada/bed"), "ada") && rules.is_of(&name("/players/market/hat"), "market"));
    assert!(!rules.is_of(&name("/homes/market/till"), "market") && !rules.is_of(&name("/homes/ada/bed"), "bob"));
}

#[test]
fn an_omitted_field_comes_from_the_enclosing_rule() {
    let (rules, sword) = (rules("[[rule]]\nprefix='/guarded/shop'\nwrite='studio'"), name("/guarded/shop/sword"));
    assert!(rules.policy(&sword).guarded && !may_write(&rules, "/guarded/shop/sword", "ada"));
    assert!(rules.policy(&sword).check_writer(&sword, "ada", Role::Studio).is_ok());
}

#[test]
fn a_together_prefix_gathers_everything_under_it_unless_a_rule_opts_out() {
    assert_eq!(rules("").gathering(&name("/players/ada/save/1")), Some(name("/players/ada")));
    assert_eq!(rules("").gathering(&name("/players")), None);
    assert_eq!(
        rules("[[rule]]\nprefix='/players/{player}/maps'\ntogether=false").gathering(&name("/players/ada")),
        None
    );
}

#[test]
fn only_a_change_to_how_objects_are_kept_is_suspect() {
    assert_eq!(rules("").suspect_prefixes(&rules("[[rule]]\nprefix='/a'\nwrite='studio'")), []);
    assert_eq!(rules("").suspect_prefixes(&rules("[[rule]]\nprefix='/a/{player}/b'\nguarded=true")), [name("/a")]);
}
