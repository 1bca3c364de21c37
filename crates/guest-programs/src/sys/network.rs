//! Configures a network interface with ioctls.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};

use libc::{__c_anonymous_ifr_ifru as RequestValue, ifreq, rtentry, sockaddr};
use rustix::ioctl::{Opcode, Setter, ioctl};

const SET_FLAGS: Opcode = libc::SIOCSIFFLAGS as Opcode;
const SET_ADDRESS: Opcode = libc::SIOCSIFADDR as Opcode;
const SET_NETMASK: Opcode = libc::SIOCSIFNETMASK as Opcode;
const ADD_ROUTE: Opcode = libc::SIOCADDRT as Opcode;

/// The addresses of an interface in a /24 network.
pub struct Ipv4Config {
    /// The interface's own address.
    pub address: Ipv4Addr,
    /// The gateway of the default route.
    pub gateway: Ipv4Addr,
}

/// Brings up the interface `name`, and applies `config` if there is one.
pub fn bring_up_interface(name: &[u8], config: Option<Ipv4Config>) -> io::Result<()> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    let ifr_name = std::array::from_fn(|index| name.get(index).map_or(0, |&byte| byte as _));
    let build_request = |ifr_ifru| ifreq { ifr_name, ifr_ifru };

    let flags = build_request(RequestValue {
        ifru_flags: libc::IFF_UP as _,
    });
    // SAFETY: the ioctl reads an `ifreq` with flags.
    unsafe { ioctl(&socket, Setter::<SET_FLAGS, ifreq>::new(flags)) }?;
    let Some(config) = config else {
        return Ok(());
    };

    let address = build_request(RequestValue {
        ifru_addr: to_sockaddr(config.address),
    });
    let netmask = build_request(RequestValue {
        ifru_addr: to_sockaddr(Ipv4Addr::new(255, 255, 255, 0)),
    });
    // SAFETY: both ioctls read an `ifreq` with an address.
    unsafe {
        ioctl(&socket, Setter::<SET_ADDRESS, ifreq>::new(address))?;
        ioctl(&socket, Setter::<SET_NETMASK, ifreq>::new(netmask))?;
    }

    // SAFETY: an `rtentry` consists of integers and one pointer, which may be null.
    let mut route: rtentry = unsafe { std::mem::zeroed() };
    route.rt_dst = to_sockaddr(Ipv4Addr::UNSPECIFIED);
    route.rt_genmask = to_sockaddr(Ipv4Addr::UNSPECIFIED);
    route.rt_gateway = to_sockaddr(config.gateway);
    route.rt_flags = libc::RTF_UP | libc::RTF_GATEWAY;
    // SAFETY: the ioctl reads an `rtentry`.
    Ok(unsafe { ioctl(&socket, Setter::<ADD_ROUTE, rtentry>::new(route)) }?)
}

fn to_sockaddr(address: Ipv4Addr) -> sockaddr {
    let mut sa_data = [0; 14];
    // The first two bytes are the port.
    sa_data[2..6].copy_from_slice(&address.octets().map(|byte| byte as _));
    sockaddr {
        sa_family: libc::AF_INET as _,
        sa_data,
    }
}
