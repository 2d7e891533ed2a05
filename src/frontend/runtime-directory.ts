/** The private directory that holds this user's default sockets. */
import { createHash } from 'node:crypto';
import { lstat, mkdir, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { unixAddress, type UnixAddress } from '../io/address.js';
import { isListening, removeIfAbandoned } from '../io/listen.js';
import { PRIVATE_DIRECTORY } from '../io/system-files.js';
import { ForebayError } from '../util/errors.js';

const ADMIN_SOCKET = /^\d+\.admin$/;

/** The path depends on the user alone, so that a shell finds the agent that an init system started. */
async function runtimeDirectory(): Promise<string> {
  const uid = process.getuid!();
  const path = process.env.FOREBAY_RUNTIME_DIR || (uid === 0 ? '/run/forebay' : `/tmp/forebay-${uid}`);
  await mkdir(path, { mode: PRIVATE_DIRECTORY, recursive: true });
  const found = await lstat(path);
  if (!found.isDirectory() || found.uid !== uid || (found.mode & 0o022) !== 0) {
    throw new ForebayError(
      `${path} can be changed by another user. Remove it, or set FOREBAY_RUNTIME_DIR to a private one.`,
    );
  }
  return path;
}

/** The address depends on the image too, so that a guest that reconnects never reaches another disk of the same name. */
export async function defaultNbdAddress(diskName: string, image: string): Promise<UnixAddress> {
  const digest = createHash('sha256').update(image).digest('hex').slice(0, 8);
  return unixAddress(
    join(await runtimeDirectory(), `${diskName.replace(/[^\w.-]/g, '_').slice(0, 32)}-${digest}.sock`),
  );
}

/** Each process has its own, so that several agents can run side by side. */
export async function defaultAdminAddress(): Promise<UnixAddress> {
  for (const path of await adminSockets()) await removeIfAbandoned(path);
  return unixAddress(join(await runtimeDirectory(), `${process.pid}.admin`));
}

/** Finds this user's running agents, except those that were given an admin address of their own. */
export async function findAdminAddresses(): Promise<UnixAddress[]> {
  const found: UnixAddress[] = [];
  for (const path of await adminSockets()) if (await isListening(path)) found.push({ path });
  return found;
}

async function adminSockets(): Promise<string[]> {
  const directory = await runtimeDirectory();
  return (await readdir(directory)).filter((name) => ADMIN_SOCKET.test(name)).map((name) => join(directory, name));
}
