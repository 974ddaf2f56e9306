//! The committed header, and its form for LuaJIT, are those that the source gives. `BLESS=1` rewrites them.

/// LuaJIT reads C declarations, but has no preprocessor.
fn for_lua(header: &str) -> String {
    let declaration = |line: &str| match line.strip_prefix("#define ").and_then(|rest| rest.split_once(' ')) {
        Some((name, value)) => Some(format!("static const int {name} = {value};\n")),
        None if ["#", "//", "/*", "* ", "extern", "}  //"].iter().any(|start| line.trim().starts_with(start)) => None,
        None => (!["", "*", "*/"].contains(&line.trim())).then(|| format!("{line}\n")),
    };
    format!(
        "-- Generated from amphora.h.\nreturn [[\n{}]]\n",
        header.lines().filter_map(declaration).collect::<String>()
    )
}

#[test]
fn the_header_matches_the_source() {
    let (config, mut generated) = (cbindgen::Config::from_file("cbindgen.toml").unwrap(), Vec::new());
    cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate().unwrap().write(&mut generated);
    let header = String::from_utf8(generated).unwrap();
    for (path, text) in [("../love/amphora/header.lua", for_lua(&header)), ("include/amphora.h", header)] {
        if std::env::var_os("BLESS").is_some() {
            std::fs::write(path, &text).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == text,
            "the C ABI has changed; if it only grew, run this test with BLESS=1"
        );
    }
}
