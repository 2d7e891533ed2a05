/** Whether other hosts see this host's byte-range locks. A probe on one host cannot tell, so the settings decide. */
import { readFile } from 'node:fs/promises';
import { errorCode, errorMessage } from '../../util/errors.js';
import { failure, ok, warning } from './finding.js';
import type { Result } from './finding.js';
import type { Mount } from './mounts.js';

const RECOVER_LOST_LOCKS = '/sys/module/nfs/parameters/recover_lost_locks';

/** These pass no lock on to the storage behind them, whatever their options. */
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

/** Gives a failure if the mount keeps its locks on this host. NFS is judged with its other options. */
export function findLocalLocks({ type, options }: Mount, isShared: boolean): Result | undefined {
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

/** Gives nothing on a host that has no NFS client and needs none. */
export async function checkLostLocks(usesNfs: boolean, path = RECOVER_LOST_LOCKS): Promise<Result[]> {
  const check = 'nfs-lost-locks';
  let setting: string;
  try {
    setting = (await readFile(path, 'utf8')).trim();
  } catch (error) {
    if (!usesNfs && errorCode(error) === 'ENOENT') return [];
    const message = `nfs.recover_lost_locks cannot be read: ${errorMessage(error)}`;
    return [warning(check, message, `Check on the host itself that ${path} says N.`)];
  }
  if (['N', '0'].includes(setting)) return [ok(check, 'a host that loses an NFS lock can no longer write under it')];
  return [
    (usesNfs ? failure : warning)(
      check,
      'nfs.recover_lost_locks is on, so a host that was replaced can still write to an image on NFS',
      `Write N to ${path}, and take the setting out of /etc/modprobe.d and the kernel's command line.`,
    ),
  ];
}
