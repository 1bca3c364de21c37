//! QEMU's arguments for publishing a guest's TCP ports on the host's loopback interface.

use std::net::{Ipv4Addr, TcpListener};
use std::num::NonZeroU16;
use std::str::FromStr;

use crate::error::{Error, IoContext};

/// A loopback TCP port of the host that is forwarded to a port of the guest. It is parsed from
/// `PORT` or `HOST_PORT:PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortMapping {
    host: NonZeroU16,
    guest: NonZeroU16,
}

impl FromStr for PortMapping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, guest) = text.split_once(':').unwrap_or((text, text));
        match (host.parse(), guest.parse()) {
            (Ok(host), Ok(guest)) => Ok(Self { host, guest }),
            _ => Err("use PORT or HOST_PORT:PORT, each from 1 to 65535"),
        }
    }
}

/// Returns QEMU's `[option, value]` pairs for a network that forwards `ports` and allows no
/// outgoing connection. Fails if a host port is in use or is listed twice. Returns no options if
/// `ports` is empty.
pub fn build_network_arguments(ports: &[PortMapping]) -> Result<Vec<[String; 2]>, Error> {
    if ports.is_empty() {
        return Ok(Vec::new());
    }
    let mut backend = "user,id=published,restrict=on,ipv6=off".to_owned();
    let mut listeners = Vec::new();
    for PortMapping { host, guest } in ports {
        let action =
            format!("publish port {host} (choose another with --publish HOST_PORT:{guest})");
        listeners.push(TcpListener::bind((Ipv4Addr::LOCALHOST, host.get())).context(action)?);
        backend += &format!(",hostfwd=tcp:{}:{host}-:{guest}", Ipv4Addr::LOCALHOST);
    }
    let device = "virtio-net-pci,netdev=published,romfile=";
    Ok(vec![
        ["-netdev".into(), backend],
        ["-device".into(), device.into()],
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_ports(text: &str) -> Option<[u16; 2]> {
        let mapping: PortMapping = text.parse().ok()?;
        Some([mapping.host.get(), mapping.guest.get()])
    }

    #[test]
    fn a_mapping_is_one_port_number_or_two() {
        assert_eq!(parse_ports("80"), Some([80, 80]));
        assert_eq!(parse_ports("8080:80"), Some([8080, 80]));
        for text in ["", "0", "65536", "0.0.0.0:1:2", "1:", "1,restrict=off"] {
            assert_eq!(parse_ports(text), None, "{text}");
        }
    }

    #[test]
    fn a_host_port_in_use_is_rejected() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        let error = build_network_arguments(&[port.parse().unwrap()]).unwrap_err();
        assert!(error.to_string().contains("choose another"), "{error}");
    }
}
