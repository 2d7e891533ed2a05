/**
 * Tells a file or a block device from another that has come to have its name. An identity is a list of facts, such as
 * `inode=12&born=1700000000.5`. Hosts and kernels know different facts, so only those that both sides have are compared.
 */
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { readFile, realpath, statfs } from '../io/bounded-fs.js';
import { Descriptor } from '../io/descriptor.js';
import { formatDevice } from '../io/mounts.js';
import { unlessMissing } from '../util/errors.js';

type Facts = Record<string, string | undefined>;

const TMPFS = 0x01021994;

/** The `statfs` types whose inode numbers are stored, and so are the same after a remount and on every host. */
const STORES_INODE_NUMBERS = new Set(
  Object.values({
    ext4: 0xef53,
    xfs: 0x58465342,
    btrfs: 0x9123683e,
    zfs: 0x2fc12fc1,
    f2fs: 0xf2f52010,
    tmpfs: TMPFS,
    nfs: 0x6969,
    ceph: 0x00c36400,
    gfs2: 0x01161970,
    ocfs2: 0x7461636f,
    lustre: 0x0bd00bd0,
  }),
);

/** The files under a disk's directory in `/sys` that may hold its lasting id. The first that exists counts. */
const ID_FILES = ['dm/uuid', 'dm/name', 'md/uuid', 'wwid', 'device/wwid', 'serial', 'device/serial'];
/** These errors mean that the fact does not exist here. Any other error is a failure to read it. */
const NO_SUCH_FACT = ['ENOENT', 'ENOTDIR', 'EACCES', 'EPERM', 'ENXIO', 'EINVAL', 'ENODEV'];
const O_PATH = 0o10000000;

export async function identify(image: Descriptor): Promise<string> {
  const { opened } = image;
  const directory = `/sys/dev/block/${formatDevice(opened.rdev)}`;
  return opened.isBlockDevice() ? identifyDevice(directory) : encode(await describeFile(image));
}

/** @param directory the device's directory in `/sys` */
export async function identifyDevice(directory: string): Promise<string> {
  const start = await readFact(join(directory, 'start'));
  const disk = start === undefined ? directory : dirname(await realpath(directory));
  const facts = await describeDisk(disk);
  // A partition that device mapper shows, as under multipath, has no start, and so is not known to be a whole disk.
  const isWholeDisk = !/^(dm-|unknown)/.test(facts[onThisHost('kind')]!);
  return encode({ ...facts, start: start ?? (isWholeDisk ? '0' : undefined) });
}

/** Identifies a file that is not open, without taking a lock. The identity is empty if there is no such file. */
export async function identifyFile(path: string): Promise<string> {
  return encode(await describePath(path));
}

/** Identifies a block device that is not open, without taking a lock. */
export async function identifyDeviceAt(path: string): Promise<string> {
  const device = await Descriptor.open(path, O_PATH, { use: 'image' });
  return identify(device).finally(() => device.close());
}

/**
 * Whether two devices are known to be the same. They must share an id, and a device's kind or its offset on its disk is
 * not one.
 */
export function areSameDevice(first: string, second: string): boolean {
  const others = new URLSearchParams(second);
  const ids = [...new URLSearchParams(first).keys()].filter((name) => !/^(kind\.|start$|offset$)/.test(name));
  return ids.some((name) => others.has(name)) && !areDifferent(first, second);
}

/**
 * Whether two files are known to be the same. That is more than `!areDifferent`, which also holds when nothing is known.
 */
export function areSame(first: string, second: string): boolean {
  return [first, second].every((it) => new URLSearchParams(it).has('inode')) && !areDifferent(first, second);
}

/** A file system's identity is its type and its root directory. One in memory has a new root at each boot. */
export async function identifyMount(mountPoint: string): Promise<string> {
  const { type } = await statfs(mountPoint);
  return encode({ type: String(type), ...(type !== TMPFS && (await describePath(mountPoint))) });
}

/** Whether some fact that both identities have differs. */
export function areDifferent(first: string, second: string): boolean {
  const others = new URLSearchParams(second);
  return [...new URLSearchParams(first)].some(([name, value]) => (others.get(name) ?? value) !== value);
}

/** A fact that may differ between hosts for one and the same image is compared only on the host that found it. */
function onThisHost(name: string): string {
  return `${name}.${hostname()}`;
}

async function describeFile(file: Descriptor): Promise<Facts> {
  const found = await unlessUnknown(file.describe());
  if (!found || !STORES_INODE_NUMBERS.has(found.type)) return {};
  // A new file often gets the inode number of the last that was deleted. Its birth time and its handle are new.
  return { inode: String(file.opened.ino), born: found.born, [onThisHost(`handle-${found.type}`)]: found.handle };
}

/**
 * `kind` tells apart two disks that have no other fact in common. It is compared only on this host, because another host
 * may reach the same disk through multipath.
 */
async function describeDisk(directory: string): Promise<Facts> {
  const kind = onThisHost('kind');
  const backingPath = await readFact(join(directory, 'loop/backing_file'));
  if (backingPath !== undefined) {
    const offset = await readFact(join(directory, 'loop/offset'));
    return { [kind]: 'loop', offset, ...(await describeBackingFile(backingPath)) };
  }
  for (const file of ID_FILES) {
    const id = await readFact(join(directory, file));
    const name = file.replace('/', '-');
    if (id !== undefined) return { [kind]: name, [file === 'dm/name' ? onThisHost(name) : name]: id };
  }
  return { [kind]: 'unknown' };
}

async function describePath(path: string): Promise<Facts> {
  const file = await unlessUnknown(Descriptor.open(path, O_PATH, { use: 'image' }));
  return file ? describeFile(file).finally(() => file.close()) : {};
}

async function describeBackingFile(path: string): Promise<Facts> {
  const facts = await describePath(path);
  return facts.inode === undefined ? { [onThisHost('path')]: path } : facts;
}

async function readFact(path: string): Promise<string | undefined> {
  return (await unlessUnknown(readFile(path, 'utf8')))?.trim() || undefined;
}

function unlessUnknown<T>(asking: Promise<T>): Promise<T | undefined> {
  return unlessMissing(asking, NO_SUCH_FACT);
}

function encode(facts: Facts): string {
  const known = Object.entries(facts).filter((fact): fact is [string, string] => fact[1] !== undefined);
  return new URLSearchParams(known).toString();
}
