import { shellWords } from '../io/shell.js';
import { parseNbdUri } from '../nbd/uri.js';
import type { NbdTarget } from '../nbd/uri.js';

/** How each client is given a disk. */
export interface ClientLines {
  readonly uri: string;
  readonly qemu: string;
  readonly libvirt: string;
  readonly nbdClient: string;
}

const RECONNECT_SECONDS = 60;
const CREDENTIALS = '/PATH/TO/CREDENTIALS';

export function clientLines(uri: string): ClientLines {
  const target = parseNbdUri(uri);
  const usesTls = target.tls !== undefined;
  return {
    uri,
    qemu: qemuArguments(target, usesTls),
    libvirt: libvirtXml(target, usesTls),
    nbdClient: nbdClientLine(target, usesTls),
  };
}

export function formatClientLines({ uri, qemu, libvirt, nbdClient }: ClientLines): string {
  return [
    `At ${uri}`,
    `QEMU:\n  ${qemu}`,
    `libvirt 9.2 or later:\n  ${libvirt.replaceAll('\n', '\n  ')}`,
    `Linux:\n  ${nbdClient}`,
  ].join('\n\n');
}

function qemuArguments({ address, exportName }: NbdTarget, usesTls: boolean): string {
  const server = 'path' in address ? { type: 'unix', path: address.path } : { type: 'inet', ...address };
  // One for each disk, since QEMU refuses an id that is given twice.
  const tlsId = `tls-${exportName.replace(/[^\w.-]/g, '_')}`;
  const drive = [
    ['if', 'virtio'],
    ['driver', 'nbd'],
    ...Object.entries(server).map(([key, value]) => [`server.${key}`, String(value)]),
    ['export', exportName],
    ...(usesTls ? [['tls-creds', tlsId]] : []),
    ...(usesTls && 'path' in address ? [['tls-hostname', 'localhost']] : []),
    ['reconnect-delay', String(RECONNECT_SECONDS)],
    ['discard', 'unmap'],
  ].map(([key, value]) => `${key}=${value!.replaceAll(',', ',,')}`);
  const tls = usesTls ? ['-object', `tls-creds-x509,id=${tlsId},endpoint=client,dir=${CREDENTIALS}`] : [];
  return shellWords(...tls, '-drive', drive.join(','));
}

function libvirtXml({ address, exportName }: NbdTarget, usesTls: boolean): string {
  const host =
    'path' in address
      ? `transport='unix' socket=${xmlValue(address.path)}`
      : `name=${xmlValue(address.host)} port='${address.port}'`;
  const tls = usesTls ? ` tls='yes'${'path' in address ? ` tlsHostname='localhost'` : ''}` : '';
  return [
    `<disk type='network' device='disk'>`,
    ...(usesTls ? [`  <!-- In qemu.conf: nbd_tls_x509_cert_dir = "${CREDENTIALS}" -->`] : []),
    `  <driver name='qemu' type='raw' discard='unmap'/>`,
    `  <source protocol='nbd' name=${xmlValue(exportName)}${tls}>`,
    `    <host ${host}/>`,
    `    <reconnect delay='${RECONNECT_SECONDS}'/>`,
    `  </source>`,
    `  <target dev='vda' bus='virtio'/>`,
    `</disk>`,
  ].join('\n');
}

/** Control characters too, since a parser reads a plain tab or line break in an attribute as a space. */
function xmlValue(text: string): string {
  return `'${text.replace(/[&<>'"\p{Cc}]/gu, (character) => `&#${character.charCodeAt(0)};`)}'`;
}

function nbdClientLine({ address, exportName }: NbdTarget, usesTls: boolean): string {
  const server = 'path' in address ? ['-unix', address.path] : [address.host, String(address.port)];
  const files = { '-cacertfile': 'ca-cert.pem', '-certfile': 'client-cert.pem', '-keyfile': 'client-key.pem' };
  const tls = usesTls ? Object.entries(files).flatMap(([flag, file]) => [flag, `${CREDENTIALS}/${file}`]) : [];
  return shellWords(
    'nbd-client',
    ...server,
    '/dev/nbd0',
    '-name',
    exportName,
    '-block-size',
    '512',
    '-persist',
    ...tls,
  );
}
