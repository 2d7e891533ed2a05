/**
 * ESLint rules for the shape of `src`. Imports of types count too, since a reader has to follow them as well. The
 * published rules against cycles pass over those.
 */
import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import typescript from 'typescript';

/** By file, so that each one is read once, and again when an editor has saved it. */
const known = new Map();

function fileOf(importer, specifier) {
  return specifier.startsWith('.') ? resolve(dirname(importer), specifier.replace(/\.js$/, '.ts')) : undefined;
}

function importsOf(file) {
  if (!existsSync(file)) return [];
  const { mtimeMs } = statSync(file);
  if (known.get(file)?.mtimeMs !== mtimeMs) {
    const { importedFiles } = typescript.preProcessFile(readFileSync(file, 'utf8'));
    known.set(file, { mtimeMs, imports: importedFiles.flatMap(({ fileName }) => fileOf(file, fileName) ?? []) });
  }
  return known.get(file).imports;
}

/** Calls `check` for each import of another source file. If it returns a message, that is reported. */
function checkImports(context, check) {
  const visit = ({ source }) => {
    const file = typeof source?.value === 'string' && fileOf(context.filename, source.value);
    const message = file && check(file);
    if (message) context.report({ node: source, message });
  };
  const kinds = [
    'ImportDeclaration',
    'ImportExpression',
    'ExportNamedDeclaration',
    'ExportAllDeclaration',
    'TSImportType',
  ];
  return Object.fromEntries(kinds.map((kind) => [kind, visit]));
}

/** Takes the folders from top to bottom. Since imports only point down that list, folders can form no cycle. */
const layers = {
  meta: { schema: [{ type: 'array', items: { type: 'string' } }] },
  create(context) {
    const [folders] = context.options;
    const folderOf = (file) => relative(join(context.cwd, 'src'), dirname(file)) || '.';
    const own = folderOf(context.filename);
    if (!folders.includes(own))
      return { Program: (node) => context.report({ node, message: `Add src/${own} to LAYERS in eslint.config.js.` }) };
    return checkImports(context, (file) => {
      const isAbove = folders.indexOf(folderOf(file)) < folders.indexOf(own);
      return isAbove && `src/${folderOf(file)} is not below src/${own}. Take what you need as a parameter.`;
    });
  },
};

/** A cycle through several folders breaks the layers too, so this rule only looks within the file's folder. */
const noCycle = {
  create(context) {
    const { filename } = context;
    const pathBack = (file, seen) => {
      if (file === filename) return [file];
      if (dirname(file) !== dirname(filename) || seen.has(file)) return undefined;
      seen.add(file);
      for (const next of importsOf(file)) {
        const rest = pathBack(next, seen);
        if (rest) return [file, ...rest];
      }
      return undefined;
    };
    return checkImports(context, (file) => {
      const cycle = pathBack(file, new Set())?.map((it) => relative(dirname(filename), it));
      return cycle && `This import closes a cycle: ${cycle.join(' -> ')}.`;
    });
  },
};

export const importRules = { rules: { layers, 'no-cycle': noCycle } };
