import { shellWords } from '../io/shell.js';
import { parseNbdUri } from '../nbd/uri.js';

/** How each client is given a disk, by client. */
export function clientLines(uri: string): { qemu: string } {
  const { address, exportName } = parseNbdUri(uri);
  const server = 'path' in address ? { type: 'unix', path: address.path } : { type: 'inet', ...address };
  const drive = [
    ['if', 'virtio'],
    ['driver', 'nbd'],
    ...Object.entries(server).map(([key, value]) => [`server.${key}`, String(value)]),
    ['export', exportName],
    ['reconnect-delay', '60'],
    ['discard', 'unmap'],
  ].map(([key, value]) => `${key}=${value!.replaceAll(',', ',,')}`);
  return { qemu: shellWords('-drive', drive.join(',')) };
}
