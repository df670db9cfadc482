//! What the settings accept, and what their errors say.

use super::*;

fn error_of(text: &str) -> String {
    Settings::from_toml(text).expect_err(text).to_string()
}

#[test]
fn an_error_names_the_line_the_key_and_what_would_be_right() {
    for (text, message) in [
        ("\nram = '4 TBB'", r#"millpond.toml:2: ram is "4 TBB"; write a size such as "4 TB" or "500GiB""#),
        (
            "listen = [\n'127.0.0.1:1',\n'3128']",
            r#"millpond.toml:3: listen is "3128"; write an address and a port"#,
        ),
        ("ram = ['1MB', '2MB']", "millpond.toml:1: ram is a list; write a single value"),
        ("io = 'urnig'", "did you mean uring?"),
        ("[timeouts]\ndns = 5", r#"millpond.toml:2: timeouts.dns is "5"; write a time with its unit"#),
        ("stor-size = '1GB'", "millpond.toml:1: stor-size is not a setting; did you mean store-size?"),
        ("[access]\nram = '1GB'", "millpond.toml:2: access.ram is not a setting; move it above the first"),
        ("hit-dscp = 12", "move it into the section [traffic]"),
        ("[store]\nsize = '1GB'", "keys like store-size beside it"),
        ("ram = 256MiB", r#"millpond.toml:1: "ram = 256MiB": "#),
        ("store_size = '1GB'\nstore-size = '2GB'", "millpond.toml:2: store-size is set twice"),
        (
            "\n[[site]]\nhosts = 'a'\norgin = 'http://b'",
            "millpond.toml:2: site.origin is not set; is orgin a",
        ),
        (
            "[[listener]]\naddress = '[::]:1'\nmode = 'reverse'",
            "millpond.toml:3: listener.mode is \"reverse\"; say",
        ),
        ("[[listener]]\naddress = '[::]:1'\ntls = true", "add a [[certificate]]"),
        ("listen = '127.0.0.1:9128'", "give admin another port"),
        ("[[rule]]\npaths = '\\.deb$'", "no regular expression"),
        ("[[rule]]\nhosts = []\ncache = false", "millpond.toml:2: rule.hosts is a list; name at least one"),
        ("[[rule]]\nagents = '*Steam*'\nshare = true", "list the origins under [mirrors]"),
        ("[[rule]]\nmirrors = 'steam'", "switch on the profile"),
        ("[[rule]]\nmin-lifetime = '2h'\nmax-lifetime = '1h'", "write no more than max-lifetime"),
        ("profiles = ['stem']", "did you mean steam?"),
    ] {
        assert!(error_of(text).contains(message), "{text:?} gives {:?}", error_of(text));
    }
}

#[test]
fn keys_and_choices_may_be_in_any_case_and_have_underscores() {
    let settings = Settings::from_toml("RAM = 1024\nIo = 'EPOLL'\n[Traffic]\nhit_dscp = 0x0c").unwrap();
    assert_eq!(
        (settings.ram_bytes, settings.io, settings.traffic.hit_dscp),
        (1024, IoChoice::Epoll, Some(12))
    );
}

#[derive(clap::Parser)]
struct CommandLine {
    #[command(flatten)]
    args: ServeArgs,
}

fn load(flags: &[&str]) -> Result<Settings, Error> {
    Settings::load(&<CommandLine as clap::Parser>::parse_from([&["serve"], flags].concat()).args)
}

#[test]
fn a_flag_wins_over_the_file_and_paths_in_the_file_start_from_its_folder() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("a.toml");
    std::fs::write(&file, "ram = '1MB'\nhosts = 'names'\nblock-list = ['a', 'b']").unwrap();
    let settings = load(&["--config", file.to_str().unwrap(), "--ram", "2MB", "--block-list", "c"]).unwrap();
    assert_eq!(settings.ram_bytes, 2_000_000);
    assert_eq!(settings.hosts_file, Some(folder.path().join("names")));
    assert_eq!(settings.block_lists, [PathBuf::from("c")]);
    assert!(load(&["--cpus", "all"]).unwrap_err().to_string().starts_with(r#"--cpus is "all"; write"#));
}

/// Reads a file with one of each section, and gives every key that was asked for.
fn all_keys() -> Vec<String> {
    let text = "[[listener]]\naddress = '[::]:1'\n[[site]]\nhosts = 'a'\norigin = 'http://b'\n\
                [[certificate]]\nchain = 'c'\n[[rule]]";
    let root = Table::parse("all.toml".as_ref(), text).unwrap();
    Settings::read(&root).unwrap();
    root.asked_keys()
}

#[test]
fn every_flag_reaches_the_key_of_its_name() {
    let command = <CommandLine as clap::CommandFactory>::command();
    for flag in command.get_arguments().filter_map(|flag| flag.get_long()).filter(|flag| *flag != "config") {
        let error = load(&[&format!("--{flag}=\u{fffd}")]).expect_err(flag).to_string();
        assert!(error.starts_with(&format!("--{flag} is \"")), "{error}");
    }
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let (mut section, mut documented) = (String::new(), Vec::new());
    for line in include_str!("../../docs/settings.md").lines() {
        if let Some(heading) = line.strip_prefix("## ") {
            let name = heading.strip_prefix("`[").map(|name| name.trim_matches(['[', ']', '`']));
            documented.extend(name.map(String::from));
            section = name.map_or_else(String::new, |name| format!("{name}."));
        } else if let Some((key, _)) = line.strip_prefix("| `").and_then(|row| row.split_once('`')) {
            documented.push(format!("{section}{key}"));
        }
    }
    let keys = all_keys();
    let missing: Vec<_> = keys.iter().filter(|key| !documented.contains(key)).collect();
    let stale: Vec<_> = documented.iter().filter(|key| !keys.contains(key)).collect();
    assert!(
        missing.is_empty() && stale.is_empty(),
        "docs/settings.md lacks {missing:?}, and has {stale:?} too many"
    );
}

#[test]
fn the_examples_in_the_docs_are_valid() {
    let checkout = tempfile::tempdir().unwrap();
    let services =
        ["steam", "epicgames", "wsus"].map(|name| serde_json::json!({"name": name, "domain_files": []}));
    let index = serde_json::json!({"cache_domains": services}).to_string();
    std::fs::write(checkout.path().join("cache_domains.json"), index).unwrap();

    let mut examples = 0;
    for page in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap() {
        let path = page.unwrap().path();
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        for (example, _) in text.split("```toml\n").skip(1).filter_map(|rest| rest.split_once("```")) {
            let example = example.replace("/opt/cache-domains", checkout.path().to_str().unwrap());
            Settings::from_toml(&example).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            examples += 1;
        }
    }
    assert!(examples > 10);
}
