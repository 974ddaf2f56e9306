//! The committed header is the one that the source gives. `BLESS=1` rewrites it.

#[test]
fn the_header_matches_the_source() {
    let (config, mut generated) = (cbindgen::Config::from_file("cbindgen.toml").unwrap(), Vec::new());
    cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate().unwrap().write(&mut generated);
    if std::env::var_os("BLESS").is_some() {
        std::fs::write("include/amphora.h", &generated).unwrap();
    }
    assert!(
        std::fs::read("include/amphora.h").unwrap() == generated,
        "the C ABI has changed; if it only grew, run this test with BLESS=1"
    );
}
