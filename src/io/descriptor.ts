/** Whole reads and writes on plain file descriptors, which cost less per call than `FileHandle`s. */
import fs from 'node:fs';
import { promisify } from 'node:util';
import { IoError } from './errors.js';

export const openDescriptor = promisify(fs.open);
export const closeDescriptor = promisify(fs.close);
export const statDescriptor = promisify(fs.fstat);
export const syncData = promisify(fs.fdatasync);

type Transfer = (
  fd: number,
  buffer: Buffer,
  at: number,
  length: number,
  position: number,
  done: (error: Error | null, bytes: number) => void,
) => void;

function transferFully(transfer: Transfer, fd: number, buffer: Buffer, position: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const continueAt = (at: number): void => {
      if (at === buffer.length) return resolve();
      transfer(fd, buffer, at, buffer.length - at, position + at, (error, bytes) => {
        if (error) reject(error);
        else if (bytes === 0) reject(new IoError('EIO', `the file ends early, at byte ${position + at}`));
        else continueAt(at + bytes);
      });
    };
    continueAt(0);
  });
}

export function readFully(fd: number, buffer: Buffer, position: number): Promise<void> {
  return transferFully(fs.read, fd, buffer, position);
}

export function writeFully(fd: number, buffer: Buffer, position: number): Promise<void> {
  return transferFully(fs.write, fd, buffer, position);
}
