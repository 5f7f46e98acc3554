"""Conformer search with RDKit: a molecule's MMFF94 energy, as its single bonds turn."""

import functools

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

_SMILES = {
    "lidocaine": "CCN(CC)CC(=O)Nc1c(C)cccc1C",
    "aspartame": "COC(=O)[C@H](Cc1ccccc1)NC(=O)[C@@H](N)CC(=O)O",
    "atenolol": "CC(C)NC[C@H](O)COc1ccc(CC(N)=O)cc1",
    "glutathione": "N[C@@H](CCC(=O)N[C@@H](CS)C(=O)NCC(=O)O)C(=O)O",
    "tamoxifen": "CC/C(=C(/c1ccccc1)c1ccc(OCCN(C)C)cc1)c1ccccc1",
    "enkephalin": (
        "CSCC[C@@H](C(=O)O)NC(=O)[C@H](Cc1ccccc1)NC(=O)CNC(=O)CNC(=O)[C@@H](N)Cc1ccc(O)cc1"
    ),
}


def conformer(smiles: str) -> Problem:
    """Bond lengths and angles are those of one relaxed structure. The variables are in radians."""
    from rdkit import Chem
    from rdkit.Chem import AllChem, rdMolTransforms

    skeleton = Chem.MolFromSmiles(smiles)
    molecule = Chem.AddHs(skeleton)
    AllChem.EmbedMolecule(molecule, randomSeed=1)
    AllChem.MMFFOptimizeMolecule(molecule, maxIters=2000)
    field = AllChem.MMFFGetMoleculeForceField(molecule, AllChem.MMFFGetMoleculeProperties(molecule))

    def beyond(atom: int, other: int) -> int:
        neighbours = skeleton.GetAtomWithIdx(atom).GetNeighbors()
        return next(each.GetIdx() for each in neighbours if each.GetIdx() != other)

    bonds = skeleton.GetSubstructMatches(Chem.MolFromSmarts("[!D1]-&!@[!D1]"))
    torsions = [(beyond(a, b), a, b, beyond(b, a)) for a, b in bonds]

    def energy(x: np.ndarray) -> float:
        turned = Chem.Conformer(molecule.GetConformer())
        for atoms, angle in zip(torsions, x, strict=True):
            rdMolTransforms.SetDihedralRad(turned, *atoms, angle)
        return field.CalcEnergy(turned.GetPositions().ravel().tolist())

    return Problem(energy, moved([(-np.pi, np.pi)] * len(torsions), 0.4))


PROBLEMS = {name: functools.partial(conformer, smiles) for name, smiles in _SMILES.items()}
