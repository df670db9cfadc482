//! The ways in, access rules, service rules, TLS and traffic control.

mod access;
mod commands;
mod dns;
mod namespaces;
mod peers;
mod profiles;
mod reload;
mod reverse;
mod tls;
mod traffic;
mod tunnels;

use std::process::Command;

use crate::support::*;

/// A forward proxy whose clients can be anybody, by way of the PROXY protocol.
const BEHIND_BALANCER: &str = "[[listener]]\naddress = '127.0.0.1:0'\nproxy-protocol-from = '127.0.0.1'";
const SUBSCRIBER: &str = "10.1.1.1";

/// Connects to a listener of [`BEHIND_BALANCER`] as the client at this IPv4 address.
fn connect_as(proxy: &Proxy, address: &str) -> Client {
    let mut client = proxy.connect();
    client.send(format!("PROXY TCP4 {address} 192.0.2.1 4000 3128\r\n"));
    client
}

/// Makes these names resolve to loopback.
fn with_names(setup: Setup, names: &str) -> Setup {
    setup.file("hosts", format!("127.0.0.1 {names}\n")).flags(["--hosts", "hosts"])
}

fn url_of(name: &str, origin: &Origin, path: &str) -> String {
    format!("http://{name}:{}{path}", origin.address.port())
}

fn connect_to(host: &str, port: u16) -> Ask {
    Ask::new("CONNECT", &format!("{host}:{port}"))
}

/// Runs a program that must succeed, and gives its output.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} ended with {}:\n{stdout}{stderr}", output.status);
    stdout
}
