/** Readers for the trace formats that have one row for each request. */
import { columnName, RowSplitter } from './cells.js';
import { quote, RowError } from './problem.js';
import type { Tally } from './tally.js';

/** Takes the lines of one file. */
export interface Reader {
  take(text: string, line: number): void;
  finish(): void;
}

interface Request {
  readonly disk: string;
  readonly seconds: number;
  readonly isWrite: boolean;
  readonly size: string;
}

interface Format {
  readonly name: string;
  readonly columns: readonly (readonly [name: string, pattern: RegExp, wanted: string])[];
  request(cells: readonly string[], fileNumber: number): Request;
}

const WHOLE = [/^\d{1,20}$/, 'a whole number'] as const;
const NAME = [/^.{1,256}$/, 'a name'] as const;
/** The SCSI opcodes of WRITE(6), (10), (16) and (12), and of WRITE AND VERIFY. */
const SCSI_WRITES = new Set([0x0a, 0x2a, 0x8a, 0xaa, 0x2e, 0x8e, 0xae]);
/** Windows counts its ticks from 1601. */
const WINDOWS_EPOCH_SECONDS = -11_644_473_600;

const FORMATS: readonly Format[] = [
  {
    name: 'CloudPhysics',
    columns: [
      ['version', ...WHOLE],
      ['time', /^\d{1,10}(?:\.\d+)?$/, 'a number of seconds'],
      ['op', /^(?:0x)?[\da-f]{1,2}$/i, 'a SCSI opcode in hex, like 28 or 2a'],
      ['size', ...WHOLE],
      ['lbn', ...WHOLE],
    ],
    request: ([, time, op, size], fileNumber) => ({
      disk: String(fileNumber),
      seconds: parseInt(time!, 10),
      isWrite: SCSI_WRITES.has(parseInt(op!, 16)),
      size: size!,
    }),
  },
  {
    name: 'MSR Cambridge',
    columns: [
      ['Timestamp', ...WHOLE],
      ['Hostname', ...NAME],
      ['DiskNumber', ...WHOLE],
      ['Type', /^(?:read|write)$/i, 'Read or Write'],
      ['Offset', ...WHOLE],
      ['Size', ...WHOLE],
      ['ResponseTime', ...WHOLE],
    ],
    request: ([ticks, host, disk, type, , size]) => ({
      disk: `${host} ${disk}`,
      seconds: Number(ticks!.slice(0, -7)) + WINDOWS_EPOCH_SECONDS,
      isWrite: /^w/i.test(type!),
      size: size!,
    }),
  },
  {
    name: 'Alibaba',
    columns: [
      ['device_id', ...WHOLE],
      ['opcode', /^[rw]$/i, 'R or W'],
      ['offset', ...WHOLE],
      ['length', ...WHOLE],
      ['timestamp', ...WHOLE],
    ],
    request: ([disk, opcode, , size, microseconds]) => ({
      disk: disk!,
      seconds: Number(microseconds!.slice(0, -6)),
      isWrite: /^w/i.test(opcode!),
      size: size!,
    }),
  },
];

const FIO_HEADER = /^fio version (\d+) iolog$/;
const FIO_ROW = /^(\d{1,20}) (.+) (?:add|open|close|(read|write|trim|sync|datasync|sync_file_range) \d+ (\d+))$/;

/** Returns a reader if these cells are the header or a row of one of the formats. */
export function requestReader(first: readonly string[], separator: string, tally: Tally): Reader | undefined {
  // Any five small numbers would pass for a CloudPhysics row, so a file with no header must begin with a usual opcode.
  const isTelling = first.some((cell) => /^(?:28|2a|r|w|read|write)$/i.test(cell));
  const format = FORMATS.find((it) => isHeader(it, first) || (isTelling && !problem(it, first)));
  if (!format) return undefined;
  const rows = new RowSplitter(separator);
  return {
    take(text, line) {
      const cells = rows.take(text, line)?.cells;
      if (!cells) return;
      const wrong = problem(format, cells);
      if (!wrong) count(tally, format.name, format.request(cells, tally.files.length), line);
      else if (!isHeader(format, cells)) throw new RowError(`${wrong}. Correct the row or remove it.`);
    },
    finish: () => rows.finish(),
  };
}

/** Returns a reader if this is the first line of a log that fio wrote. */
export function fioReader(first: string, tally: Tally): Reader | undefined {
  if (!FIO_HEADER.test(first.trim())) return undefined;
  return {
    take(untrimmed, line) {
      const text = untrimmed.trim();
      // Jobs that share a log each add their own header.
      if (text === '' || text === 'fio version 3 iolog') return;
      if (FIO_HEADER.test(text))
        throw new RowError('only a version 3 iolog has times. Record it again with write_iolog in fio 3.31 or later.');
      const [, microseconds, disk, action, size] = FIO_ROW.exec(text) ?? [];
      if (!microseconds)
        throw new RowError(`${quote(text)} is not TIME FILE ACTION [OFFSET LENGTH]. Correct the row or remove it.`);
      const seconds = Number(microseconds.slice(0, -6));
      if (action) count(tally, 'fio', { disk: disk!, seconds, isWrite: action === 'write', size: size! }, line);
    },
    finish() {},
  };
}

function count(tally: Tally, format: string, { disk, seconds, isWrite, size }: Request, line: number): void {
  tally.add(tally.disk(`${format} ${disk}`), seconds, isWrite ? Number(size) : 0, line);
}

function isHeader({ columns }: Format, cells: readonly string[]): boolean {
  return columns.every(([name], index) => columnName(name) === columnName(cells[index] ?? ''));
}

function problem({ name, columns }: Format, cells: readonly string[]): string | undefined {
  if (cells.findLastIndex((cell) => cell !== '') !== columns.length - 1)
    return `a row of this ${name} trace has the columns ${columns.map(([column]) => column).join(',')}`;
  const index = columns.findIndex(([, pattern], at) => !pattern.test(cells[at]!));
  if (index < 0) return undefined;
  const [column, , wanted] = columns[index]!;
  return `${column} is ${quote(cells[index]!)}, which is not ${wanted}`;
}
