/** Finds, creates and opens the three kinds of image: a file, a block device and an NBD export. */
import { basename, dirname, join, parse, resolve } from 'node:path';
import type { BlockDevice } from '../io/block-device.js';
import { link, open, realpath, rm, stat } from '../io/bounded-fs.js';
import type { Environment } from '../io/environment.js';
import { PRIVATE_FILE } from '../io/system-files.js';
import { formatNbdUri, isUri, parseNbdUri } from '../nbd/uri.js';
import { errorCode, ForebayError, unlessMissing, UsageError } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { formatSize } from '../util/units.js';
import { FileDevice, type Sharing } from './file-device.js';
import { changeFile } from './image-attributes.js';
import { RemoteDevice } from './remote-device.js';

export interface ImageSource {
  readonly kind: 'file' | 'device' | 'remote';
  /** An absolute path or a URI, spelled the same way however the user spelled it. */
  readonly name: string;
  readonly exists: boolean;
}

/** How the image formats other than raw begin. */
const SIGNATURES = [
  { format: 'qcow2', at: 0, text: 'QFI\xfb' },
  { format: 'vmdk', at: 0, text: 'KDMV' },
  { format: 'vmdk', at: 0, text: 'COWD' },
  { format: 'vmdk', at: 0, text: '# Disk DescriptorFile' },
  { format: 'vhdx', at: 0, text: 'vhdxfile' },
  { format: 'vpc', at: 0, text: 'conectix' },
  { format: 'qed', at: 0, text: 'QED\0' },
  { format: 'vdi', at: 64, text: '\x7f\x10\xda\xbe' },
];

export async function findImage(argument: string): Promise<ImageSource> {
  if (isUri(argument)) return { kind: 'remote', name: formatNbdUri(parseNbdUri(argument)), exists: true };
  const path = resolve(argument);
  const found = await unlessMissing(stat(path));
  // A device keeps the name that it was given: a link in /dev/disk/by-id is stable, and its target is not.
  if (found?.isBlockDevice()) return { kind: 'device', name: path, exists: true };
  if (found) return { kind: 'file', name: await realpath(path), exists: true };
  const directory = (await unlessMissing(realpath(dirname(path)))) ?? dirname(path);
  return { kind: 'file', name: join(directory, basename(path)), exists: false };
}

export function defaultDiskName({ kind, name }: ImageSource): string {
  return (kind === 'remote' ? parseNbdUri(name).exportName : parse(name).name) || 'disk';
}

export function openImage(
  env: Environment,
  source: ImageSource,
  timeoutMs: number,
  shared?: Sharing,
): Promise<BlockDevice> {
  return source.kind === 'remote'
    ? RemoteDevice.open(env, parseNbdUri(source.name), timeoutMs)
    : FileDevice.open(source.name, shared);
}

/** Makes a sparse file, which appears whole or not at all. */
export async function createImage(env: Environment, path: string, sizeBytes: number): Promise<void> {
  const temporary = temporaryIn(env, dirname(path));
  let isLinked = false;
  try {
    const file = await open(temporary, 'wx', PRIVATE_FILE);
    try {
      await file.truncate(sizeBytes);
      await file.sync();
    } finally {
      await file.close();
    }
    await link(temporary, path).catch(async (error: unknown) => {
      // NFS may report a failure for a link that it made.
      if ((await stat(temporary)).nlink < 2) throw error;
    });
    isLinked = true;
    await rm(temporary);
    await env.files.syncDirectory(dirname(path));
  } catch (error) {
    await Promise.allSettled((isLinked ? [temporary, path] : [temporary]).map((it) => rm(it)));
    if (errorCode(error) === 'ENOENT')
      throw new UsageError(`${dirname(path)} does not exist. Create or mount it first.`);
    if (errorCode(error) === 'EEXIST') throw imageExists(path);
    throw errorCode(error) === 'EFBIG' ? tooLarge(path, sizeBytes) : error;
  }
}

export function imageExists(path: string): ForebayError {
  return new ForebayError(`${path} exists. Nothing was changed. Move it away, or serve it with forebay disk add.`);
}

/**
 * Whether a directory's file system can hold a sparse file of that size. Only trying tells, because NFS hides its server's
 * limit.
 */
export async function holdsFile(env: Environment, directory: string, sizeBytes: number): Promise<boolean> {
  if (!Number.isSafeInteger(sizeBytes)) return false;
  const temporary = temporaryIn(env, directory);
  const file = await open(temporary, 'wx', PRIVATE_FILE);
  try {
    await file.truncate(sizeBytes);
    return true;
  } catch (error) {
    if (errorCode(error) === 'EFBIG') return false;
    throw error;
  } finally {
    await file.close().finally(() => rm(temporary));
  }
}

function temporaryIn(env: Environment, directory: string): string {
  return join(directory, `.forebay-${env.randomId()}.tmp`);
}

/** Adds a hole to the end of a file. */
export function growImage(path: string, sizeBytes: number): Promise<void> {
  return changeFile(path, async (file) => {
    if ((await file.stat()).size < sizeBytes) await file.truncate(sizeBytes);
  }).catch((error: unknown) => {
    throw errorCode(error) === 'EFBIG' ? tooLarge(path, sizeBytes) : error;
  });
}

export function tooLarge(path: string, sizeBytes: number): UsageError {
  return new UsageError(
    `the file system of ${path} cannot hold a file of ${formatSize(sizeBytes)}. Choose a smaller size.`,
  );
}

/** The space that an image takes, if it is a file directly in that directory. */
export async function measureImage(name: string, directory: string): Promise<number | undefined> {
  const found = dirname(name) === (await realpath(directory)) ? await unlessMissing(stat(name)) : undefined;
  return found?.isFile() ? found.blocks * 512 : undefined;
}

/**
 * Refuses an image in a format such as qcow2. Check only an image that is new to Forebay, because a guest may later write
 * any header to its first sector.
 */
export async function refuseUnlessRaw(source: ImageSource, image: BlockDevice): Promise<void> {
  const start = (await image.read(0, Math.min(image.sizeBytes, 512))).toString('latin1');
  const format = SIGNATURES.find(({ at, text }) => start.startsWith(text, at))?.format;
  if (format === undefined) return;
  const socket = '/tmp/forebay-image.sock';
  const uri = formatNbdUri({ address: { path: socket }, exportName: '' });
  throw new ForebayError(
    `${source.name} is a ${format} image, and Forebay writes raw ones. Nothing was changed.\n` +
      'Let qemu-nbd translate it, and serve that:\n' +
      `  ${shellWords('qemu-nbd', '--fork', '--persistent', '--shared=4', '--discard=unmap', '-f', format, '-k', socket, source.name)}\n` +
      `  ${shellWords('forebay', 'serve', uri, '--staging')} DIR\n` +
      'If it really is a raw disk whose guest wrote that header, add --format raw.',
  );
}
