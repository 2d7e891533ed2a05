/** Judges a mount by what the kernel and fstab say of it. */
import { parseFstab } from '../../datastore/known-mounts.js';
import { unescapeMountPath } from '../../io/mounts.js';
import { failure, ok, warning, type Result } from './finding.js';
import type { Place } from './place.js';

export interface Mount {
  readonly id: number;
  /** The device as `MAJOR:MINOR`. Unlike the one that `stat` reports, it is the same for all subvolumes of a btrfs. */
  readonly device: string;
  readonly point: string;
  readonly type: string;
  readonly options: ReadonlyMap<string, string>;
}

const IN_MEMORY = ['tmpfs', 'ramfs', 'devtmpfs', 'rootfs'];
const LOCAL = ['ext2', 'ext3', 'ext4', 'xfs', 'btrfs', 'zfs', 'f2fs', 'bcachefs'];
const NFS = ['nfs', 'nfs4'];
const CLUSTERED = ['ceph', 'gfs2', 'ocfs2', 'lustre', 'gpfs'];
const REMOUNT = 'Unmount it, and mount it with -o vers=4.2,hard,lookupcache=positive';

/** These file systems pass no lock on to the storage behind them, whatever their options. */
const WITHOUT_SHARED_LOCKS = [
  '9p',
  'virtiofs',
  'vboxsf',
  'fuse.vmhgfs-fuse',
  'fuse.sshfs',
  'fuse.rclone',
  'fuse.s3fs',
  'fuse.gcsfuse',
];

/** Reads the lines of `/proc/self/mountinfo`. */
export function parseMounts(text: string): Mount[] {
  return text.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    const separator = fields.indexOf('-', 6);
    if (separator < 0) return [];
    const options = `${fields[5]},${fields[separator + 3]}`.split(',').map((option): [string, string] => {
      const [name = '', value = ''] = option.split('=');
      return [name, value];
    });
    return [
      {
        id: Number(fields[0]),
        device: fields[2]!,
        point: unescapeMountPath(fields[4]!),
        type: fields[separator + 1]!,
        options: new Map(options),
      },
    ];
  });
}

/** @param path with its links resolved */
export function judgeMounted(path: string, { point }: Mount, fstab: string): Result {
  const listed = parseFstab(fstab).map((it) => it.point);
  const absent = listed.find((it) => it.length > point.length && `${path}/`.startsWith(`${it}/`));
  if (absent) return failure('mounted', `/etc/fstab lists ${absent}, but nothing is mounted there`, `Mount ${absent}.`);
  if (point === '/' && /^\/(mnt|media)(\/|$)/.test(path))
    return warning('mounted', `${path} is on the root file system`, 'If other storage belongs there, mount it.');
  return ok('mounted', `${path} is on the mount ${point}`);
}

export function judgeFileSystem(mount: Mount, place: Pick<Place, 'isShared' | 'isLocal'>): Result[] {
  const { type, options } = mount;
  const check = 'file-system';
  if (place.isLocal && [...NFS, ...CLUSTERED, 'cifs', 'smb3'].includes(type)) {
    const message = `the pool is local, but ${type} is a network file system, so one failure may take both copies of a log`;
    const fix = "Use a drive of this host's own. If all hosts mount this storage, remove local: true.";
    return [warning(check, message, fix), ...judgeFileSystem(mount, { isShared: place.isShared })];
  }
  if (isNfs(mount)) return judgeNfs(mount, place.isShared);
  const localLocks = findLocalLocks(mount, place.isShared);
  if (localLocks) return [localLocks];
  if (IN_MEMORY.includes(type))
    return [failure(check, `${type} loses all that it holds at a restart`, 'Use a directory on lasting storage.')];
  if (options.has('nobarrier') || options.get('barrier') === '0') {
    const fix = "Mount it with barriers, unless the device's cache outlasts a power cut.";
    return [warning(check, `${type} is mounted without barriers, so a sync may not be durable`, fix)];
  }
  if (LOCAL.includes(type) && place.isShared) {
    const fix = 'Mount shared storage there, unless this host exports it or runs every agent.';
    return [warning(check, `${type} is local to this host, and every host needs these files`, fix)];
  }
  if (LOCAL.includes(type) || CLUSTERED.includes(type)) return [ok(check, type)];
  const fix = 'Use ext4, XFS or NFS 4.2, or make sure that its syncs are durable and its locks hold for all its users.';
  return [warning(check, `Forebay knows nothing of ${type}`, fix)];
}

export function isNfs({ type }: Mount): boolean {
  return NFS.includes(type);
}

/** Whether another machine may stamp its files' times. */
export function mayBeRemote({ type }: Mount): boolean {
  return !LOCAL.includes(type) && !IN_MEMORY.includes(type);
}

/**
 * Returns a failure if other hosts would not see this host's byte-range locks. A probe on one host cannot tell that, so
 * the mount's type and options decide. `judgeNfs` does the same for NFS.
 */
function findLocalLocks({ type, options }: Mount, isShared: boolean): Result | undefined {
  const local = (cause: string, fix: string): Result =>
    failure('file-system', `other hosts do not see its locks, because ${cause}`, fix);
  const option = ['localflocks', 'localflock', 'noflock', 'nobrl'].find((name) => options.has(name));
  // The kernel leaves the stack out when it is o2cb.
  const usesO2cb = type === 'ocfs2' && (options.get('cluster_stack') ?? 'o2cb') === 'o2cb';
  const isForOneHost = options.get('lockproto') === 'lock_nolock' || (usesO2cb && options.get('heartbeat') === 'none');
  if (isForOneHost)
    return isShared
      ? local(`this ${type} is set up for one host`, 'Set it up for a cluster, or use NFS 4.2.')
      : undefined;
  if (usesO2cb)
    return local(
      'OCFS2 with the o2cb stack keeps byte-range locks on each host',
      'Run OCFS2 with the pcmk cluster stack, or use NFS 4.2.',
    );
  if (option) {
    const instead = type === 'lustre' ? `with flock in place of ${option}` : `without ${option}`;
    return local(`${type} is mounted with ${option}`, `Unmount it, and mount it ${instead}.`);
  }
  if (isShared && WITHOUT_SHARED_LOCKS.includes(type))
    return local(`${type} does not pass them on`, 'Mount the storage itself on each host, as with NFS 4.2.');
  return undefined;
}

function judgeNfs({ options }: Mount, isShared: boolean): Result[] {
  const check = 'nfs-options';
  const version = Number(options.get('vers'));
  const hasLocalLocks = options.has('nolock') || (options.get('local_lock') ?? 'none') !== 'none';
  // The kernel prints `positive` as `pos`.
  const cachesAbsence = !/^(pos|none)/.test(options.get('lookupcache') ?? 'all');
  const problems = [
    !(version >= 4) && failure(check, 'before version 4, a host that has lost its lock can still write', `${REMOUNT}.`),
    version >= 4 && version < 4.2 && warning(check, 'before version 4.2, NFS cannot punch holes', `${REMOUNT}.`),
    (options.has('soft') || options.has('softerr')) &&
      failure(check, 'a soft mount reports errors for writes that may still land', `${REMOUNT}.`),
    hasLocalLocks && failure(check, 'other hosts do not see its locks', `${REMOUNT}, without nolock or local_lock.`),
    isShared &&
      cachesAbsence &&
      failure(check, "this host would miss other hosts' new files for up to a minute", `${REMOUNT}.`),
  ].filter((problem) => problem !== false);
  return problems.length > 0
    ? problems
    : [ok(check, `NFS ${version}. Check that the server exports it with sync and gives no delegations`)];
}
