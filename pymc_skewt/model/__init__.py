"""What a mixture is: structure, parameters, prior and likelihood. Others may take any module."""
