use amphora_proto::{Invite, Keypair, OperatorToken, Position, WorldFile};

#[test]
fn a_bad_world_file_names_its_line() {
    let cases = [
        ("name = 'w'\nreplica = 3", 2, "unknown field `replica`"),
        ("\n\nreplicas = 0", 3, "from 1 to 16"),
        ("grouping = 'nearest'", 1, "voronoi"),
        ("min = [5, 5]\nmax = [5, 9]", 2, "above min"),
        ("max = [nan, 9]", 1, "finite"),
        ("[[rule]]\nprefix = '/a//b'", 2, "empty"),
        ("[[rule]]\nprefix = '/a'\nwrite = 'player'", 2, "needs {player}"),
        ("[[rule]]\nprefix = '/a'\nguard = true", 3, "unknown field `guard`"),
        ("[[rule]]\nprefix = '/shop/*'\nwrite = 'studio'", 2, "write /shop, not /shop/*"),
        ("[[rule]]\nprefix = '/homes/:player'\nguarded = true", 2, "only placeholder"),
        ("[[rule]]\nprefix = '/shop '\nwrite = 'studio'", 2, "with a space"),
        ("[[rule]]\nprefix = '/shop'", 2, "says nothing"),
        ("[[rule]]\nprefix = '/a'\nwrite = 'studio'\n[[rule]]\nprefix = '/a'\nwrite = 'anyone'", 2, "says otherwise"),
        ("[[rule]]\nprefix = '/players/{player}/save/inbox'\nwrite = 'anyone'", 2, "are private"),
    ];
    for (file, line, cause) in cases {
        let error = file.parse::<WorldFile>().unwrap_err().to_string();
        assert!(error.contains(&format!("line {line} ")) && error.contains(cause), "{error}");
    }
}

#[test]
fn a_world_file_reads_the_same_however_it_was_saved() {
    let text = "name = \"Vallée\"\n\nreplicas = 3\n";
    let clean: WorldFile = text.parse().unwrap();
    assert_eq!((clean.settings().name.as_str(), clean.settings().replicas), ("Vallée", 3));
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for saved in [marked.clone().into_bytes(), utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes)] {
        assert_eq!(WorldFile::from_bytes(&saved).unwrap(), clean);
    }
    for (bytes, cause) in
        [(&b"name = 'Vall\xe9e'"[..], "save it as UTF-8"), (b"", "is empty"), (b"# not yet\r\n", "is empty")]
    {
        assert!(WorldFile::from_bytes(bytes).unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[test]
fn an_invite_survives_pasting_and_a_damaged_one_says_so() {
    let token = OperatorToken {
        key: Keypair::generate(),
        addresses: vec!["localhost:7600".into(), "[::1]:1".into()],
        invites: 1,
    };
    let text = token.invite().to_string();
    assert_eq!(format!(" \"{}\r\n  {}\"\n", &text[..30], &text[30..]).parse::<Invite>().unwrap(), token.invite());
    let secret = token.to_string();
    for (bad, cause) in [
        (&text[..text.len() - 4], "cut short"),
        ("hello", "should start"),
        (&secret, "operator token"),
        ("amphora3.x", "later release"),
    ] {
        assert!(bad.parse::<Invite>().unwrap_err().to_string().contains(cause), "{bad}");
    }
}

#[test]
fn a_position_is_finite_and_inside_the_world() {
    let bounds = WorldFile::default().settings().bounds;
    assert!(["1", "1,2,3", "nan,1", "1,inf", ""].iter().all(|text| text.parse::<Position>().is_err()));
    assert!(bounds.check("1000, 0".parse().unwrap()).is_ok());
    assert!(
        [(-0.1, 0.0), (0.0, 1000.1), (f64::NAN, 0.0)].iter().all(|(x, y)| bounds.check(Position::new(*x, *y)).is_err())
    );
}
