import { createReadStream } from 'node:fs';
import { createInterface } from 'node:readline';
import { GiB, roundUp } from '../src/util/units.js';

export const SECTOR_BYTES = 512;

/** CloudPhysics rows: version, time, SCSI opcode, bytes, first sector. */
export async function readTrace(path) {
  const requests = [];
  let lineNumber = 0;
  for await (const line of createInterface({ input: createReadStream(path) })) {
    if (++lineNumber === 1 || line.trim() === '') continue;
    const [, opcode, bytes, sector] = /^[^,]*,[^,]*,(28|2a),(\d+),(\d+)\s*$/i.exec(line) ?? [];
    if (!opcode || bytes % SECTOR_BYTES !== 0)
      throw new Error(`${path}, line ${lineNumber}: expected version,time,op,size,lbn`);
    requests.push({ isWrite: opcode !== '28', offset: sector * SECTOR_BYTES, length: Number(bytes) });
  }
  const end = requests.reduce((most, it) => Math.max(most, it.offset + it.length), 0);
  return { requests, sizeBytes: roundUp(end, GiB) };
}
