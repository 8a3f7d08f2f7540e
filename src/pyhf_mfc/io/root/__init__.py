"""ROOT files: their trees and their histograms."""
