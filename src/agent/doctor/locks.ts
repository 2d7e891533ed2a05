/** Checks the setting of Linux's NFS client that decides whether a host can still write after it has lost a lock. */
import { readFile } from 'node:fs/promises';
import { errorCode, errorMessage } from '../../util/errors.js';
import { failure, ok, warning, type Result } from './finding.js';

const RECOVER_LOST_LOCKS = '/sys/module/nfs/parameters/recover_lost_locks';

/** Returns nothing on a host that has no NFS client and needs none. */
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
