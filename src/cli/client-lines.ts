/** The arguments and XML with which QEMU, libvirt and nbd-client attach a disk. */
import { isWildcard } from '../agent/config/listen-settings.js';
import type { TlsKind } from '../api/status.js';
import { hostnameOf } from '../nbd/tls.js';
import { parseNbdUri, type NbdTarget } from '../nbd/uri.js';
import { shellWords } from '../util/shell.js';

/** Only QEMU supports pre-shared keys, so the other two are null for an agent that uses those. */
interface ClientLines {
  readonly uri: string;
  readonly qemu: string;
  readonly libvirt: string | null;
  readonly nbdClient: string | null;
}

/**
 * For this long QEMU holds a guest's requests while it reconnects, and then it fails them. A pause does a guest less
 * harm than I/O errors, so the delay is a day: enough for any restart or takeover, and for an operator to step in.
 */
const RECONNECT_SECONDS = 86_400;
const CREDENTIALS = '/PATH/TO/CREDENTIALS';
const TLS_ADVICE = {
  certificates: `${CREDENTIALS} stands for a directory with ca-cert.pem, client-cert.pem and client-key.pem.`,
  psk: `${CREDENTIALS} stands for a directory with keys.psk, and USER for a user in that file.`,
};

/** @param kind the agent's kind of credentials, which matters only if the URI asks for TLS */
export function clientLines(uri: string, kind: TlsKind = 'certificates'): ClientLines {
  const target = parseNbdUri(uri);
  const needsKey = target.tls !== undefined && kind === 'psk';
  return {
    uri,
    qemu: qemuArguments(target, kind),
    libvirt: needsKey ? null : libvirtXml(target),
    nbdClient: needsKey ? null : nbdClientLine(target),
  };
}

export function formatClientLines(uri: string, kind: TlsKind = 'certificates'): string {
  const { qemu, libvirt, nbdClient } = clientLines(uri, kind);
  const heading = [`At ${uri}`, ...adviceOn(parseNbdUri(uri), kind)].join('\n');
  const others =
    libvirt === null
      ? ['libvirt and nbd-client need certificates, and this agent has pre-shared keys.']
      : [`libvirt 9.2 or later:\n  ${libvirt.replaceAll('\n', '\n  ')}`, `Linux:\n  ${nbdClient}`];
  return [heading, `QEMU:\n  ${qemu}`, ...others].join('\n\n');
}

function adviceOn({ address, tls }: NbdTarget, kind: TlsKind): string[] {
  return [
    ...('host' in address && isWildcard(address.host)
      ? [`${address.host} stands for a name or address of the agent's host.`]
      : []),
    ...(tls ? [TLS_ADVICE[kind]] : []),
  ];
}

function qemuArguments({ address, exportName, tls }: NbdTarget, kind: TlsKind): string {
  const server = 'path' in address ? { type: 'unix', path: address.path } : { type: 'inet', ...address };
  // Each disk has its own id, since QEMU refuses an id that is given twice.
  const tlsId = `tls-${exportName.replace(/[^\w.-]/g, '_')}`;
  // A Unix socket has no name for QEMU to check the certificate against.
  const needsHostname = tls && kind === 'certificates' && 'path' in address;
  const drive = [
    ['if', 'virtio'],
    ['driver', 'nbd'],
    ...Object.entries(server).map(([key, value]) => [`server.${key}`, String(value)]),
    ['export', exportName],
    ...(tls ? [['tls-creds', tlsId]] : []),
    ...(needsHostname ? [['tls-hostname', hostnameOf(address)]] : []),
    ['reconnect-delay', String(RECONNECT_SECONDS)],
    ['discard', 'unmap'],
  ].map(([key, value]) => `${key}=${value!.replaceAll(',', ',,')}`);
  const type = kind === 'psk' ? 'tls-creds-psk,username=USER' : 'tls-creds-x509';
  const object = tls ? ['-object', `${type},id=${tlsId},endpoint=client,dir=${CREDENTIALS}`] : [];
  return shellWords(...object, '-drive', drive.join(','));
}

function libvirtXml({ address, exportName, tls }: NbdTarget): string {
  const host =
    'path' in address
      ? `transport='unix' socket=${xmlValue(address.path)}`
      : `name=${xmlValue(address.host)} port='${address.port}'`;
  const hostname = 'path' in address ? ` tlsHostname='${hostnameOf(address)}'` : '';
  return [
    `<disk type='network' device='disk'>`,
    ...(tls ? [`  <!-- In qemu.conf: nbd_tls_x509_cert_dir = "${CREDENTIALS}" -->`] : []),
    `  <driver name='qemu' type='raw' discard='unmap'/>`,
    `  <source protocol='nbd' name=${xmlValue(exportName)}${tls ? ` tls='yes'${hostname}` : ''}>`,
    `    <host ${host}/>`,
    `    <reconnect delay='${RECONNECT_SECONDS}'/>`,
    `  </source>`,
    `  <target dev='vda' bus='virtio'/>`,
    `</disk>`,
  ].join('\n');
}

/** Escapes control characters too, since a parser reads a plain tab or line break in an attribute as a space. */
function xmlValue(text: string): string {
  return `'${text.replace(/[&<>'"\p{Cc}]/gu, (character) => `&#${character.charCodeAt(0)};`)}'`;
}

/** Leaves out `-persist`, because that does not bring a device back after a restart. */
function nbdClientLine({ address, exportName, tls }: NbdTarget): string {
  const server = 'path' in address ? ['-unix', address.path] : [address.host, String(address.port)];
  const words = ['nbd-client', ...server, '/dev/nbd0', '-name', exportName, '-block-size', '512'];
  if (!tls) return shellWords(...words);
  const files = { '-cacertfile': 'ca-cert.pem', '-certfile': 'client-cert.pem', '-keyfile': 'client-key.pem' };
  const credentials = Object.entries(files).flatMap(([flag, file]) => [flag, `${CREDENTIALS}/${file}`]);
  return shellWords(...words, ...credentials, '-tlshostname', hostnameOf(address));
}
